//! Senders and receivers in virtual time.

mod aes3;
mod allocation;
mod essences;
mod foreign;
mod kernels;
mod measuring;
mod mutation;
mod pacing;
mod packing;
mod plant;
mod sdi;
mod sdi_sdp;
mod sdp;
mod seeds;
mod sender_switching;
mod st2110_21;
mod structure;
mod supply;
mod synchroniser;
mod timing;
mod two_paths;
mod wire_pacer;
