//! The `grainline` program, end to end and against other programs.

mod card;
mod errors;
mod files;
mod live;
mod peers;
mod sound;
mod steering;
