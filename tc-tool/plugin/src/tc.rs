// SPDX-License-Identifier: GPL-2.0

//! The C interface of `tc`, the same from iproute2 6.1 on. All of the plugin's unsafe code.

use aqm_core::aqm::discipline::Discipline;
use aqm_core::uapi::kind::Kind;
use aqm_tc::Json;
use std::ffi::{c_char, c_int, c_void, CStr, CString};
use std::{ptr, slice};

const TCA_OPTIONS: c_int = 2;
const NLA_F_NESTED: c_int = 1 << 15;
/// The room in `tc`'s request for a class. That for a qdisc is larger.
const MESSAGE_ROOM: c_int = 4096;

// `tc` exports these, or has them from the C library.
extern "C" {
    static show_details: c_int;
    fn addattr_l(n: *mut c_void, max: c_int, attr: c_int, data: *const u8, len: c_int) -> c_int;
    fn is_json_context() -> bool;
    fn get_json_writer() -> *mut c_void;
    fn jsonw_name(writer: *mut c_void, name: *const c_char);
    fn jsonw_printf(writer: *mut c_void, format: *const c_char, ...);
    fn print_nl();
    fn fputs(text: *const c_char, file: *mut c_void) -> c_int;
}

/// `struct rtattr`, which its payload follows.
#[repr(C)]
struct Attribute {
    length: u16,
    number: u16,
}

type Parse = unsafe extern "C" fn(
    *const QdiscUtil,
    c_int,
    *const *const c_char,
    *mut c_void,
    *const c_char,
) -> c_int;
type Print = unsafe extern "C" fn(*const QdiscUtil, *mut c_void, *const Attribute) -> c_int;

/// `struct qdisc_util`.
#[repr(C)]
pub(crate) struct QdiscUtil {
    next: *mut QdiscUtil,
    id: *const c_char,
    parse_qopt: Parse,
    print_qopt: Print,
    print_xstats: Print,
    parse_copt: Option<Parse>,
    print_copt: Option<Print>,
    has_block: *const c_void,
}

/// A kind of qdisc as a type, which C's callbacks need.
pub(crate) trait Named {
    const KIND: &'static Kind;
}

/// The kind `D`, or its tree.
pub(crate) struct Variant<D, const IS_TREE: bool>(D);

impl<D: Discipline, const IS_TREE: bool> Named for Variant<D, IS_TREE> {
    const KIND: &'static Kind = if IS_TREE { &D::KIND.tree() } else { D::KIND };
}

impl QdiscUtil {
    /// The entry of kind `D`. Its `name` ends in a NUL, or the build fails.
    pub(crate) const fn new<D: Named>(name: &'static str) -> Self {
        assert!(CStr::from_bytes_with_nul(name.as_bytes()).is_ok());
        let is_tree = D::KIND.is_tree();
        Self {
            next: ptr::null_mut(),
            id: name.as_ptr().cast(),
            parse_qopt: parse_opt::<D, false>,
            print_qopt: print_qopt::<D>,
            print_xstats: print_xstats::<D>,
            parse_copt: if is_tree {
                Some(parse_opt::<D, true>)
            } else {
                None
            },
            print_copt: if is_tree { Some(print_copt) } else { None },
            has_block: ptr::null(),
        }
    }
}

/// Where `tc` prints.
///
/// # Invariants
///
/// The pointer is an open `FILE`, and `tc` is in the midst of printing a qdisc.
pub(crate) struct Output(*mut c_void);

impl Output {
    /// Whether `tc` was given `-d`.
    pub(crate) fn has_details(&self) -> bool {
        // SAFETY: `tc` has one thread, and sets it before it prints.
        unsafe { show_details != 0 }
    }

    /// Prints the members under `tc -j`, and otherwise the lines, without a last newline.
    pub(crate) fn print(&self, lines: &[String], members: impl Iterator<Item = (String, Json)>) {
        let c_string = |text: &str| CString::new(text).unwrap_or_default();
        // SAFETY: it only reads a global of `tc`, which has one thread.
        if unsafe { is_json_context() } {
            for (key, value) in members {
                let (key, value) = (c_string(&key), c_string(&value.to_string()));
                // `print_color_float` would round a decimal to six digits.
                // SAFETY: under `-j` the writer exists and, by the invariant, has an object open.
                // The strings end in a NUL, and the format takes one.
                unsafe {
                    jsonw_name(get_json_writer(), key.as_ptr());
                    jsonw_printf(get_json_writer(), c"%s".as_ptr(), value.as_ptr());
                }
            }
            return;
        }
        for (index, line) in lines.iter().enumerate() {
            if index > 0 {
                // SAFETY: it takes nothing, and prints the separator that `-oneline` chooses.
                unsafe { print_nl() };
            }
            // SAFETY: the string ends in a NUL, and the file is open by the invariant.
            unsafe { fputs(c_string(line).as_ptr(), self.0) };
        }
    }
}

/// # Safety
///
/// `argv` holds `argc` C strings, `message` is `tc`'s request, and `device` is null or a C string.
unsafe extern "C" fn parse_opt<D: Named, const IS_CLASS: bool>(
    _: *const QdiscUtil,
    argc: c_int,
    argv: *const *const c_char,
    message: *mut c_void,
    device: *const c_char,
) -> c_int {
    let words: Vec<String> = (0..usize::try_from(argc).unwrap_or(0))
        // SAFETY: the index is below `argc`, so it finds a C string.
        .map(|index| unsafe { CStr::from_ptr(*argv.add(index)) })
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    // SAFETY: unless it is null, `device` is a C string.
    let device = (!device.is_null()).then(|| unsafe { CStr::from_ptr(device) });
    let device = device.and_then(|name| name.to_str().ok().filter(|name| !name.is_empty()));
    let Some(payload) = crate::parse(D::KIND, IS_CLASS, &words, device) else {
        return -1;
    };
    let (attr, length) = (TCA_OPTIONS | NLA_F_NESTED, payload.len() as c_int);
    // SAFETY: `payload` has that length, and `addattr_l` keeps the message within its room.
    unsafe { addattr_l(message, MESSAGE_ROOM, attr, payload.as_ptr(), length) }
}

/// # Safety
///
/// `attribute` is null, or is whole and outlives `'a`.
unsafe fn payload<'a>(attribute: *const Attribute) -> &'a [u8] {
    // SAFETY: it is null or valid, and netlink aligns attributes.
    let Some(header) = (unsafe { attribute.as_ref() }) else {
        return &[];
    };
    let length = usize::from(header.length).saturating_sub(size_of::<Attribute>());
    // SAFETY: a whole attribute has that many bytes after its header.
    unsafe { slice::from_raw_parts(attribute.add(1).cast(), length) }
}

/// # Safety
///
/// `tc` is printing a qdisc to `file`, and `options` is null or a whole attribute.
unsafe extern "C" fn print_qopt<D: Named>(
    _: *const QdiscUtil,
    file: *mut c_void,
    options: *const Attribute,
) -> c_int {
    // SAFETY: `tc` has checked the attribute against its message, which outlives this call.
    crate::print_options(D::KIND, unsafe { payload(options) }, &Output(file));
    0
}

/// # Safety
///
/// As for [`print_qopt`].
unsafe extern "C" fn print_xstats<D: Named>(
    _: *const QdiscUtil,
    file: *mut c_void,
    statistics: *const Attribute,
) -> c_int {
    // SAFETY: `tc` has checked the attribute against its message, which outlives this call.
    crate::print_statistics(D::KIND, unsafe { payload(statistics) }, &Output(file));
    0
}

/// # Safety
///
/// As for [`print_qopt`], of a class.
unsafe extern "C" fn print_copt(
    _: *const QdiscUtil,
    file: *mut c_void,
    options: *const Attribute,
) -> c_int {
    // SAFETY: `tc` has checked the attribute against its message, which outlives this call.
    crate::print_class(unsafe { payload(options) }, &Output(file));
    0
}
