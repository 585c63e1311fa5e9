// SPDX-License-Identifier: GPL-2.0

//! `vars`, `variant` and `sweep`: one file, many setups. Values are substituted in the parsed tree,
//! so each keeps the place where it was written for error messages.

use super::setup::LINK_RATE;
use super::Located;
use std::collections::BTreeMap;
use toml::de::{DeTable, DeValue};
use toml::Spanned;

const MAX_VARIANTS: usize = 10_000;

type Value<'a> = Spanned<DeValue<'a>>;

/// One choice of the variables.
#[derive(Clone, Default)]
pub(super) struct Variant<'a> {
    labels: Vec<String>,
    values: BTreeMap<String, Value<'a>>,
}

fn text(value: &DeValue) -> String {
    match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(date) => date.to_string(),
        DeValue::Array(items) => Vec::from_iter(items.iter().map(|v| text(v.get_ref()))).join("/"),
        DeValue::Table(table) => {
            Vec::from_iter(table.values().map(|v| text(v.get_ref()))).join("..")
        }
    }
}

/// A table's entries in the file's order.
fn entries<'a>(table: &Value<'a>) -> Result<Vec<(String, Value<'a>)>, Located> {
    let DeValue::Table(entries) = table.get_ref() else {
        return Err(Located::new(table.span(), "expected a table of variables"));
    };
    let mut entries = Vec::from_iter(
        entries
            .iter()
            .map(|(k, v)| (k.get_ref().to_string(), v.clone())),
    );
    entries.sort_by_key(|(_, value)| value.span().start);
    Ok(entries)
}

fn items<'a, 'b>(list: &'b Value<'a>) -> Result<&'b [Value<'a>], Located> {
    match list.get_ref() {
        DeValue::Array(items) if !items.is_empty() => Ok(items),
        _ => Err(Located::new(
            list.span(),
            "expected a list of one or more values",
        )),
    }
}

/// Takes the three keys out of `file`, and gives each variant with each point of the sweep.
pub(super) fn take_variants<'a>(file: &mut DeTable<'a>) -> Result<Vec<Variant<'a>>, Located> {
    let mut base = Variant::default();
    if let Some(vars) = file.remove("vars") {
        base.values.extend(entries(&vars)?);
    }
    let mut variants = vec![base.clone()];
    if let Some(list) = file.remove("variant") {
        variants.clear();
        for table in items(&list)? {
            let mut variant = base.clone();
            for (name, value) in entries(table)? {
                variant.set(&name, &value);
            }
            if let Some(name) = variant.values.remove("name") {
                let label = variant.interpolate(&text(name.get_ref()));
                variant.labels = vec![label.map_err(|message| Located::new(name.span(), message))?];
            }
            if variants.iter().any(|other| other.labels == variant.labels) {
                return Err(Located::new(
                    table.span(),
                    "another variant has the same name",
                ));
            }
            variants.push(variant);
        }
    }
    let sweep = file.remove("sweep").map(|sweep| entries(&sweep));
    for (name, list) in sweep.transpose()?.unwrap_or_default() {
        let values = items(&list)?;
        if variants.len() * values.len() > MAX_VARIANTS {
            return Err(Located::new(
                list.span(),
                format!("a scenario has at most {MAX_VARIANTS} variants"),
            ));
        }
        let points = variants
            .iter()
            .flat_map(|variant| values.iter().map(move |value| (variant, value)));
        variants = Vec::from_iter(points.map(|(variant, value)| {
            let mut variant = variant.clone();
            variant.set(&name, value);
            variant
        }));
    }
    Ok(variants)
}

impl<'a> Variant<'a> {
    fn set(&mut self, name: &str, value: &Value<'a>) {
        self.labels
            .push(format!("{name}={}", text(value.get_ref())));
        self.values.insert(name.into(), value.clone());
    }

    pub fn name(&self) -> String {
        self.labels.join(" ")
    }

    pub fn texts(&self) -> BTreeMap<String, String> {
        (self
            .values
            .iter()
            .map(|(name, value)| (name.clone(), text(value.get_ref()))))
        .collect()
    }

    /// A string that is just `$name` becomes the variable, of any type. Elsewhere, its text.
    pub fn substitute(&self, value: &mut Value<'a>) -> Result<(), Located> {
        let span = value.span();
        match value.get_mut() {
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.substitute(item)),
            DeValue::Table(table) => table
                .iter_mut()
                .try_for_each(|(_, item)| self.substitute(item)),
            DeValue::String(string) => {
                match string
                    .strip_prefix('$')
                    .and_then(|name| self.values.get(name))
                {
                    Some(whole) => *value = whole.clone(),
                    None => {
                        *string = self
                            .interpolate(string)
                            .map_err(|m| Located::new(span, m))?
                            .into()
                    }
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn interpolate(&self, template: &str) -> Result<String, String> {
        let mut pieces = template.split('$');
        let mut result = pieces.next().unwrap_or_default().to_string();
        for piece in pieces {
            let end = piece.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            let (name, rest) = piece.split_at(end.unwrap_or(piece.len()));
            match self.values.get(name) {
                Some(value) => result += &text(value.get_ref()),
                None if name == &LINK_RATE[1..] => result += LINK_RATE,
                None => {
                    return Err(format!(
                        "`${name}` is not set in `vars`, `variant` or `sweep`"
                    ))
                }
            }
            result += rest;
        }
        Ok(result)
    }
}
