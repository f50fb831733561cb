//! Rust values that the driver holds and calls as C++ objects.

use super::abi::{Com, Iid, Lent, Status};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{marker::PhantomData, mem::MaybeUninit, ops::Deref, ptr::NonNull};

/// Where a method leaves an object for the driver.
pub type Out<'a> = &'a mut MaybeUninit<Option<Com>>;

pub trait Implementation: Send + Sync + Sized + 'static {
    const ID: Iid;
    /// Made by [`table`].
    const TABLE: &'static [*const ()];

    /// Any further interface that it offers.
    fn query(&self, _: Iid) -> Option<Com> {
        None
    }
}

/// A virtual table: the three methods that all have, then these, then two destructors that are never called.
macro_rules! table {
    ($($method:expr),*) => {{
        use $crate::decklink::object::{add, query, release};
        &[query::<Self> as *const (), add::<Self> as *const (), release::<Self> as *const (), $($method as *const (),)*
          std::ptr::null(), std::ptr::null()]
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

/// From driver 14.3 on, our objects are asked for their own interface and for `IUnknown`.
pub unsafe extern "C" fn query<T: Implementation>(
    this: NonNull<Object<T>>,
    id: Iid,
    found: Out,
) -> Status {
    // SAFETY: the caller holds a reference.
    let object = unsafe { this.as_ref() };
    let own = [Iid::UNKNOWN, T::ID]
        .contains(&id)
        .then(|| add(object))
        .map(|_| Com(this.cast()));
    if found
        .write(own.or_else(|| object.value.query(id)))
        .is_some()
    {
        Status::OK
    } else {
        Status::NO_INTERFACE
    }
}

pub extern "C" fn add<T>(this: &Object<T>) -> u64 {
    this.references.fetch_add(1, Ordering::Relaxed) + 1
}

pub unsafe extern "C" fn release<T>(this: NonNull<Object<T>>) -> u64 {
    // SAFETY: the caller gives up a reference to a box from `Ours::new`, and with the last one nobody else has it.
    unsafe {
        let left = this.as_ref().references.fetch_sub(1, Ordering::AcqRel) - 1;
        if left == 0 {
            drop(Box::from_raw(this.as_ptr()));
        }
        left
    }
}

/// Our reference to one of our objects.
pub struct Ours<T>(Com, PhantomData<T>);

impl<T: Implementation> Ours<T> {
    pub fn new(value: T) -> Self {
        let object = Box::new(Object {
            table: T::TABLE.as_ptr(),
            references: AtomicU64::new(1),
            value,
        });
        Self(Com(NonNull::from(Box::leak(object)).cast()), PhantomData)
    }

    pub fn lend(&self) -> Lent<'_> {
        Lent::new(&self.0)
    }

    pub fn share(&self) -> Com {
        self.0.clone()
    }
}

impl<T> Deref for Ours<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: it is the object that `new` made, and we hold a reference.
        unsafe { self.0.0.cast::<Object<T>>().as_ref() }
    }
}
