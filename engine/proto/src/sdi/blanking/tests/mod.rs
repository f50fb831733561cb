//! Frames through an embedder and a disembedder, with the blanking between them open to view.

mod ancillary;
mod audio;
mod loss;
mod rig;
