//! Frame memory for a receiver whose pictures must wait for a later flow.
//!
//! A packet thread may neither allocate nor free, so a stream that can need more memory has a
//! thread that does both for it. That thread sleeps until it is asked, and makes one buffer at a
//! time, so no more is taken than the delay needs.

use crate::host::{Placement, clock, drop_privileges};
use crate::memory;
use crate::runtime::thread::{join, spawn};
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{Buffer, Shared, SteadyTime, TimeSpan};
use grainline_proto::stream::{FrameNeed, Receiver};
use grainline_proto::{Error, Result, fail};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

/// After a failure, memory is not asked for again until this has passed.
const RETRY_DELAY: TimeSpan = TimeSpan::from_secs(1);
/// The most buffers that wait to be freed. Further ones stay with the receiver meanwhile.
const MAX_SURPLUS: usize = 8;

/// Makes one buffer of so many bytes.
pub type Allocate = fn(usize) -> Result<Buffer>;

/// Makes a frame buffer, unless the machine is short of memory.
pub fn allocate_if_affordable(bytes: usize) -> Result<Buffer> {
    // The kernel would grant it, and then kill us for touching it.
    let available = memory::available_memory();
    if bytes > available / 2 {
        fail!("only {} MiB is free", available >> 20);
    }
    memory::allocate_one(bytes)
}

/// What the supplier's thread says to an order.
enum Answer {
    Made(FrameNeed, Shared<Buffer>),
    Failed,
}

/// What the packet thread and the supplier's thread both see.
struct Exchange {
    order: ArrayQueue<FrameNeed>,
    answer: ArrayQueue<Answer>,
    surplus: ArrayQueue<Shared<Buffer>>,
    closed: AtomicBool,
}

#[derive(Clone, Copy)]
enum State {
    Idle,
    /// One buffer has been ordered, and the answer has not been taken.
    Ordered,
    /// The last order failed at this time.
    Failed(SteadyTime),
}

/// The packet thread's end of a thread that allocates and frees frame buffers.
pub struct Supplier {
    exchange: Arc<Exchange>,
    /// It gives its first failure, if that has not been logged. It is `None` once it has ended.
    thread: Option<JoinHandle<Option<Error>>>,
    state: State,
}

impl Supplier {
    /// Starts the thread, which keeps off the core of `placement`.
    ///
    /// A live stream goes on without the memory that cannot be had, so its first failure is logged.
    /// Otherwise that failure is kept for [`Supplier::finish`].
    pub fn start(placement: Option<Placement>, is_live: bool, allocate: Allocate) -> Result<Self> {
        let exchange = Arc::new(Exchange {
            order: ArrayQueue::new(1),
            answer: ArrayQueue::new(1),
            surplus: ArrayQueue::new(MAX_SURPLUS),
            closed: AtomicBool::new(false),
        });

        let threads_exchange = exchange.clone();
        let thread = spawn("supply", move || {
            if let Some(placement) = placement {
                placement.enter_helper();
            }
            drop_privileges(false);
            threads_exchange.run(is_live, allocate)
        })?;

        Ok(Self {
            exchange,
            thread: Some(thread),
            state: State::Idle,
        })
    }

    /// Gives the receiver a buffer that has been made, and orders another if it wants one.
    #[inline]
    pub fn restock(&mut self, receiver: &mut Receiver) {
        if matches!(self.state, State::Ordered) {
            self.take_answer(receiver);
        }
        if matches!(self.state, State::Idle)
            && receiver.frames_wanted() > 0
            && let Some(need) = receiver.frame_need()
            && self.exchange.order.push(need).is_ok()
        {
            self.state = State::Ordered;
            self.wake();
        }
    }

    fn take_answer(&mut self, receiver: &mut Receiver) {
        // A buffer that the receiver refuses must have a way back.
        if self.exchange.answer.is_empty() || self.exchange.surplus.is_full() {
            return;
        }
        match self.exchange.answer.pop() {
            Some(Answer::Made(need, buffer)) => {
                self.state = State::Idle;
                if let Some(refused) = receiver.add_frame(need, buffer) {
                    self.free(refused);
                }
            }
            Some(Answer::Failed) => self.state = State::Failed(clock::steady()),
            None => {}
        }
    }

    /// Frees what the receiver no longer needs, and lets an order follow one that failed. It need
    /// be called only now and then.
    pub fn review(&mut self, receiver: &mut Receiver) {
        while !self.exchange.surplus.is_full()
            && let Some(buffer) = receiver.take_surplus_frame()
        {
            self.free(buffer);
        }

        if let State::Failed(time) = self.state
            && clock::steady() - time >= RETRY_DELAY
        {
            self.state = State::Idle;
        }
    }

    /// Whether the last order failed.
    #[inline]
    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed(_))
    }

    /// Ends the thread, and gives the failure that it has not logged, if there was one.
    pub fn finish(mut self) -> Option<Error> {
        self.close();
        self.thread.take().and_then(join)
    }

    /// The caller has seen that the queue has room, and nobody else adds to it.
    fn free(&self, buffer: Shared<Buffer>) {
        _ = self.exchange.surplus.push(buffer);
        self.wake();
    }

    fn wake(&self) {
        if let Some(handle) = &self.thread {
            handle.thread().unpark();
        }
    }

    fn close(&self) {
        self.exchange.closed.store(true, Ordering::Release);
        self.wake();
    }
}

impl Drop for Supplier {
    fn drop(&mut self) {
        self.close();
    }
}

impl Exchange {
    /// The whole life of the supplier's thread.
    fn run(&self, is_live: bool, allocate: Allocate) -> Option<Error> {
        let mut first_failure = None;

        while !self.closed.load(Ordering::Acquire) {
            while let Some(buffer) = self.surplus.pop() {
                drop(buffer);
            }
            let Some(need) = self.order.pop() else {
                thread::park();
                continue;
            };

            let answer = match allocate(need.frame_bytes()) {
                Ok(buffer) => Answer::Made(need, Shared::new(buffer)),
                Err(cause) if first_failure.is_none() => {
                    let error = Error::failed(format!(
                        "there is no memory for the pictures that wait for a later flow ({cause}); \
                         free some, or lower `max_delay`"
                    ));
                    if is_live {
                        log::warn!("frames may be dropped, since {error}");
                    }
                    first_failure = Some(error);
                    Answer::Failed
                }
                Err(_) => Answer::Failed,
            };
            // There is one order at a time, so the queue has room.
            _ = self.answer.push(answer);
        }
        if is_live { None } else { first_failure }
    }
}
