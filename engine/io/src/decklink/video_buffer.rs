//! The bytes of a picture, as we read a driver's and as a driver reads or writes ours. From 14.3
//! on they are an object apart from the frame.

use super::abi::{CardBuffer, InputFrame};
use super::com::{Address, Iid, Interface, Status, fetch_pointer};
use super::constants::BUFFER_READ;
use super::generation::Generation;
use super::object::{Implementation, Object, Table, table};
use std::mem::MaybeUninit;
use std::ptr::NonNull;

/// A captured frame whose picture may be read for as long as this lives.
pub struct OpenPicture {
    buffer: Option<CardBuffer>,
    frame: InputFrame,
}

impl OpenPicture {
    /// Asks for access to a frame's picture, which a driver may refuse.
    pub fn new(frame: &InputFrame) -> Option<Self> {
        let mut buffer = None;
        if Generation::in_use() >= Generation::V14_3 {
            let found = frame.query::<CardBuffer>()?;
            if !found.start_access(BUFFER_READ).is_ok() {
                return None;
            }
            buffer = Some(found);
        }
        Some(Self {
            buffer,
            frame: frame.clone(),
        })
    }

    /// Where the picture begins.
    pub fn address(&self) -> Address {
        fetch_pointer(|address| match &self.buffer {
            Some(buffer) => buffer.bytes(address),
            None => self.frame.bytes(address),
        })
    }
}

impl Drop for OpenPicture {
    fn drop(&mut self) {
        if let Some(buffer) = &self.buffer {
            buffer.end_access(BUFFER_READ);
        }
    }
}

/// Memory of ours that stays where it is for as long as it lives.
pub trait Memory: Send + Sync + 'static {
    /// Where it begins.
    fn address(&self) -> *mut u8;
    /// How many bytes it has.
    fn size(&self) -> usize;
}

/// Our memory as an object that the driver can use.
pub struct VideoBuffer<M>(pub M);

impl<M: Memory> VideoBuffer<M> {
    extern "C" fn bytes(this: &Object<Self>, bytes: &mut MaybeUninit<Address>) -> Status {
        bytes.write(NonNull::new(this.0.address()));
        Status::OK
    }

    extern "C" fn size(this: &Object<Self>, size: &mut MaybeUninit<u64>) -> Status {
        size.write(this.0.size() as u64);
        Status::OK
    }

    /// This stands for both `StartAccess` and `EndAccess`, since the memory is always mapped.
    extern "C" fn access(_: &Object<Self>, _flags: u32) -> Status {
        Status::OK
    }
}

impl<M: Memory> Implementation for VideoBuffer<M> {
    fn id() -> Iid {
        CardBuffer::id()
    }

    fn table() -> Table {
        if Generation::in_use() >= Generation::V16 {
            table![Self::bytes, Self::size, Self::access, Self::access]
        } else {
            table![Self::bytes, Self::access, Self::access]
        }
    }
}
