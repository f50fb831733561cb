//! Grainline's side of the machine: the host, frame memory, ports and the pinned threads.
//!
//! Each module uses only those before it, in this order: [`alarm`], [`memory`], [`host`], [`port`],
//! [`runtime`].
//!
//! This crate changes without notice. Applications use `grainline-engine`.

pub mod alarm;
pub mod host;
pub mod memory;
pub mod port;
pub mod runtime;
