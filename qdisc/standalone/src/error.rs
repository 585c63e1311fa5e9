// SPDX-License-Identifier: GPL-2.0

//! The kernel's error numbers, and C's two ways to return them.

use super::ffi::c_int;

/// A negative error number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Error(c_int);

pub(crate) type Result<T = (), E = Error> = core::result::Result<T, E>;

// `module.c` asserts these values.
pub(crate) const ENOMEM: Error = Error(-12);
pub(crate) const ENODEV: Error = Error(-19);
pub(crate) const EINVAL: Error = Error(-22);
pub(crate) const ERANGE: Error = Error(-34);
pub(crate) const EMSGSIZE: Error = Error(if cfg!(target_arch = "mips") { -97 } else { -90 });
const MAX_ERRNO: isize = 4095;

/// What a C function returned, which is negative for an error.
pub(crate) fn to_result(status: c_int) -> Result {
    (status >= 0).then_some(()).ok_or(Error(status))
}

/// What to return to C.
pub(crate) fn from_result(work: impl FnOnce() -> Result<c_int>) -> c_int {
    work().unwrap_or_else(|Error(number)| number)
}

/// `IS_ERR()` and `PTR_ERR()`. Null is no error.
pub(crate) fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    match pointer as isize {
        number if (-MAX_ERRNO..0).contains(&number) => Err(Error(number as c_int)),
        _ => Ok(pointer),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_page_of_addresses_is_errors() {
        let at = |address: isize| from_err_ptr(address as *mut u8).map(|pointer| pointer as isize);
        assert_eq!(at(-12), Err(ENOMEM));
        assert_eq!(at(-4095), Err(Error(-4095)));
        assert_eq!(at(-4096), Ok(-4096));
        assert_eq!(at(0), Ok(0));
    }

    #[test]
    fn an_error_goes_back_to_c_as_it_came() {
        assert_eq!(from_result(|| to_result(-17).map(|()| 0)), -17);
        assert_eq!(from_result(|| to_result(1).map(|()| 0)), 0);
    }
}
