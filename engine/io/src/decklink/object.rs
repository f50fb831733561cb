//! Rust values that the driver holds and calls as C++ objects.

use super::com::{Com, Iid, Lent, Status};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{marker::PhantomData, mem::MaybeUninit, ops::Deref, ptr::NonNull};

/// Where a method leaves an object for the driver.
pub type Out<'a> = &'a mut MaybeUninit<Option<Com>>;

/// A C++ virtual table.
pub type Table = &'static [*const ()];

/// A Rust type that implements one of the driver's interfaces. The driver calls it on any thread.
pub trait Implementation: Send + Sync + Sized + 'static {
    /// The id of the interface.
    fn id() -> Iid;

    /// The virtual table, which is made by [`table`].
    fn table() -> Table;

    /// Any further interface that the object offers, by its id.
    fn query(&self, _: Iid) -> Option<Com> {
        None
    }
}

/// Makes a virtual table: the three methods that all have, then these, then two destructors that
/// are never called.
macro_rules! table {
    ($($method:expr),*) => {{
        use $crate::decklink::object::{add, query, release};
        const { &[
            query::<Self> as *const (),
            add::<Self> as *const (),
            release::<Self> as *const (),
            $($method as *const (),)*
            std::ptr::null(),
            std::ptr::null(),
        ] }
    }};
}
pub(super) use table;

/// What the driver's `this` points to.
#[repr(C)]
pub struct Object<T> {
    table: *const *const (),
    references: AtomicU64,
    value: T,
}

impl<T> Deref for Object<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

/// `QueryInterface` for our objects. From driver 14.3 on, they are asked for their own interface
/// and for `IUnknown`.
pub unsafe extern "C" fn query<T: Implementation>(
    this: NonNull<Object<T>>,
    id: Iid,
    found: Out,
) -> Status {
    // SAFETY: the caller holds a reference.
    let object = unsafe { this.as_ref() };
    let interface = if id == Iid::UNKNOWN || id == T::id() {
        add(object);
        Some(Com {
            object: this.cast(),
        })
    } else {
        object.value.query(id)
    };

    match found.write(interface) {
        Some(_) => Status::OK,
        None => Status::NO_INTERFACE,
    }
}

/// `AddRef` for our objects. Returns the new number of references.
pub extern "C" fn add<T>(this: &Object<T>) -> u64 {
    this.references.fetch_add(1, Ordering::Relaxed) + 1
}

/// `Release` for our objects. Returns the number of references that are left.
pub unsafe extern "C" fn release<T>(this: NonNull<Object<T>>) -> u64 {
    // SAFETY: the caller gives up a reference to a box from `Ours::new`, and with the last one
    // nobody else has it.
    unsafe {
        let left = this.as_ref().references.fetch_sub(1, Ordering::AcqRel) - 1;
        if left == 0 {
            drop(Box::from_raw(this.as_ptr()));
        }
        left
    }
}

/// Our reference to one of our objects.
pub struct Ours<T> {
    com: Com,
    value: PhantomData<T>,
}

impl<T: Implementation> Ours<T> {
    /// Makes an object, which lives until both we and the driver have let it go.
    pub fn new(value: T) -> Self {
        let object = Box::new(Object {
            table: T::table().as_ptr(),
            references: AtomicU64::new(1),
            value,
        });
        let object = NonNull::from(Box::leak(object)).cast();
        Self {
            com: Com { object },
            value: PhantomData,
        }
    }

    /// The object, as an argument of one of the driver's methods.
    pub fn lend(&self) -> Lent<'_> {
        Lent::new(&self.com)
    }

    /// A further reference, for the driver to own.
    pub fn share(&self) -> Com {
        self.com.clone()
    }
}

impl<T> Deref for Ours<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: it is the object that `new` made, and we hold a reference.
        unsafe { self.com.object.cast::<Object<T>>().as_ref() }
    }
}
