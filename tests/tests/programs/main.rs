//! The `grainline` program, end to end and against other programs.

mod analysis;
mod bench;
mod card;
mod clock;
mod configs;
mod descriptions;
mod detection;
mod errors;
mod faults;
mod files;
mod live;
mod network;
mod nic;
mod peers;
mod sharing;
mod sound;
mod steering;
mod two_paths;
