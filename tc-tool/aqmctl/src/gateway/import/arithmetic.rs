// SPDX-License-Identifier: GPL-2.0

//! The shell's `$((...))`: whole numbers and variables, with `+ - * / %` and brackets.

use super::queue::Queue;
use super::shell::is_in_name;

/// The operators, those that bind least first.
const LEVELS: [&[char]; 2] = [&['+', '-'], &['*', '/', '%']];
const MAX_BRACKETS: usize = 64;

pub fn evaluate(sum: &str, variables: &Queue) -> Result<i64, String> {
    let mut rest = sum;
    let is_shallow = sum.matches('(').count() <= MAX_BRACKETS;
    let value = is_shallow.then(|| operation(&mut rest, 0, variables));
    value.flatten().filter(|_| rest.is_empty()).ok_or_else(|| {
        let shown = String::from_iter(sum.chars().take(80));
        format!(
            "{shown:?} cannot be worked out. It may have whole decimal numbers, variables that \
             are set to such, + - * / % and brackets."
        )
    })
}

fn operation(text: &mut &str, level: usize, variables: &Queue) -> Option<i64> {
    let Some(&operators) = LEVELS.get(level) else {
        return operand(text, variables);
    };
    let mut left = operation(text, level + 1, variables)?;
    while let Some(operator) = text.chars().next().filter(|it| operators.contains(it)) {
        *text = &text[1..];
        let right = operation(text, level + 1, variables)?;
        left = match operator {
            '+' => left.checked_add(right),
            '-' => left.checked_sub(right),
            '*' => left.checked_mul(right),
            '/' => left.checked_div(right),
            _ => left.checked_rem(right),
        }?;
    }
    Some(left)
}

fn operand(text: &mut &str, variables: &Queue) -> Option<i64> {
    let start = text.trim_start();
    let (value, rest) = if let Some(mut inside) = start.strip_prefix('(') {
        let value = operation(&mut inside, 0, variables)?;
        (value, inside.strip_prefix(')')?)
    } else {
        let (word, rest) = start.split_at(start.find(|c| !is_in_name(c))?);
        // To the shell a variable that is not set is 0, which would leave the link unshaped.
        let is_number = word.starts_with(|c: char| c.is_ascii_digit());
        let digits = if is_number {
            word
        } else {
            variables.get(word)?
        };
        let is_octal = digits.len() > 1 && digits.starts_with('0');
        (digits.parse().ok().filter(|_| !is_octal)?, rest)
    };
    *text = rest.trim_start();
    Some(value)
}
