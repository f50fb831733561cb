//! The `grainline` program, end to end and against other programs.

mod analysis;
mod bench;
mod bus;
mod card;
mod clock;
mod configs;
mod descriptions;
mod detection;
mod errors;
mod faults;
mod files;
mod library;
mod live;
mod network;
mod nic;
mod nmos;
mod page;
mod peers;
mod processing;
mod recording;
mod releases;
mod sharing;
mod sound;
mod steering;
mod studio;
mod two_paths;
