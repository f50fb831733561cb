//! The `grainline` program, end to end and against other programs.

mod errors;
mod files;
mod live;
mod peers;
mod steering;
