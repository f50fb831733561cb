//! The object model that the driver shares with Microsoft's COM.
//!
//! An object begins with a pointer to a C++ virtual table. Every table begins with the same three
//! methods, which ask for another interface, add a reference and release one.

use std::ffi::{CStr, c_char, c_void};
use std::marker::PhantomData;
use std::ptr::NonNull;

// The slots that every virtual table begins with.
const QUERY_INTERFACE: usize = 0;
const ADD_REF: usize = 1;
const RELEASE: usize = 2;

/// The id of an interface. It is passed by value, with its bytes in the order in which they are
/// printed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Iid([u8; 16]);

impl Iid {
    /// The id of `IUnknown`, which every object has.
    pub const UNKNOWN: Iid = Iid::new(0x00000000_0000_0000_C000_000000000046);

    /// The id that is printed with these hexadecimal digits.
    pub const fn new(id: u128) -> Self {
        Self(id.to_be_bytes())
    }
}

/// An `HRESULT`. The values are not those of Windows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Status(pub u32);

impl Status {
    /// The call has succeeded.
    pub const OK: Status = Status(0);
    /// Nothing is wrong, but there is nothing to give.
    pub const FALSE: Status = Status(1);
    /// The object cannot do what was asked.
    pub const NOT_IMPLEMENTED: Status = Status(0x8000_0001);
    /// There is no memory for what was asked.
    pub const OUT_OF_MEMORY: Status = Status(0x8000_0002);
    /// The object knows no such argument.
    pub const INVALID_ARGUMENT: Status = Status(0x8000_0003);
    /// The object does not have the interface that was asked for.
    pub const NO_INTERFACE: Status = Status(0x8000_0004);
    /// Another program is using the card.
    pub const ACCESS_DENIED: Status = Status(0x8000_0009);

    /// Whether the call has succeeded. [`Status::FALSE`] does not count.
    pub fn is_ok(self) -> bool {
        self == Self::OK
    }
}

/// One counted reference to an object, the driver's or ours.
#[repr(transparent)]
pub struct Com {
    /// The object, whose first field points to its virtual table.
    pub object: NonNull<*const *const c_void>,
}

// SAFETY: the SDK's objects may be called from any thread, and ours are `Send` and `Sync`.
unsafe impl Send for Com {}
// SAFETY: as above.
unsafe impl Sync for Com {}

/// A reference to an object whose virtual table is known.
pub trait Interface: Sized {
    /// The id by which an object is asked for this interface.
    fn id() -> Iid;

    /// The reference, without its type.
    fn com(&self) -> &Com;

    /// Gives a reference this type.
    ///
    /// # Safety
    /// The object has this interface's table.
    unsafe fn from_com(com: Com) -> Self;

    /// Another interface of the same object, if it has that one.
    fn query<I: Interface>(&self) -> Option<I> {
        // SAFETY: every table has QueryInterface in this slot.
        let query: extern "C" fn(*mut c_void, Iid, &mut Option<Com>) -> Status =
            unsafe { self.com().method(QUERY_INTERFACE) };
        let found = fetch_pointer(|found| query(self.com().raw(), I::id(), found))?;

        // SAFETY: QueryInterface answers with the interface that it is asked for.
        Some(unsafe { I::from_com(found) })
    }
}

impl Com {
    /// The object, as the first argument of its methods.
    pub fn raw(&self) -> *mut c_void {
        self.object.as_ptr().cast()
    }

    /// The function in one slot of the virtual table.
    ///
    /// # Safety
    /// `F` is the type of the function in that slot.
    pub unsafe fn method<F: Copy>(&self, slot: usize) -> F {
        // SAFETY: an object starts with a pointer to its table.
        unsafe { self.object.read().add(slot).cast::<F>().read() }
    }

    /// # Safety
    /// `slot` is `ADD_REF`, or it is `RELEASE` and the caller gives up a reference that it holds.
    unsafe fn change_references(&self, slot: usize) {
        // SAFETY: both have this type.
        let method: extern "C" fn(*mut c_void) -> u64 = unsafe { self.method(slot) };
        method(self.raw());
    }
}

impl Clone for Com {
    fn clone(&self) -> Self {
        // SAFETY: the clone owns the added reference.
        unsafe { self.change_references(ADD_REF) };
        Self {
            object: self.object,
        }
    }
}

impl Drop for Com {
    fn drop(&mut self) {
        // SAFETY: we own one reference.
        unsafe { self.change_references(RELEASE) };
    }
}

/// What a method leaves in its last argument, if it succeeds.
pub fn fetch<T: Default>(call: impl FnOnce(&mut T) -> Status) -> Option<T> {
    let mut value = T::default();
    call(&mut value).is_ok().then_some(value)
}

/// The same as [`fetch`], for a method that may succeed and still leave a null pointer.
pub fn fetch_pointer<T>(call: impl FnOnce(&mut Option<T>) -> Status) -> Option<T> {
    fetch(call).flatten()
}

/// A string that the driver made with `malloc`.
#[derive(Default)]
#[repr(transparent)]
pub struct Text(Option<NonNull<c_char>>);

impl Text {
    /// Copies the string, and frees the driver's.
    pub fn take(self) -> String {
        let Some(text) = self.0 else {
            return String::new();
        };
        // SAFETY: the driver gave us a terminated string to free.
        unsafe {
            let owned = CStr::from_ptr(text.as_ptr()).to_string_lossy().into_owned();
            libc::free(text.as_ptr().cast());
            owned
        }
    }
}

/// One of our objects, lent for a call. The driver adds a reference if it keeps it.
#[repr(transparent)]
pub struct Lent<'a>(*mut c_void, PhantomData<&'a Com>);

impl<'a> Lent<'a> {
    /// No object, which makes the driver let go of the one that it had.
    pub const NONE: Self = Self(std::ptr::null_mut(), PhantomData);

    /// Lends this object.
    pub fn new(object: &'a Com) -> Self {
        Self(object.raw(), PhantomData)
    }
}

/// The start of some bytes that one side shows the other, or null.
pub type Address = Option<NonNull<u8>>;
