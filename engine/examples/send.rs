//! Sends five seconds of a white line that moves down a grey picture: `send 127.0.0.1:5004`.

use grainline_engine::{Format, Options, Sender};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let to = std::env::args()
        .nth(1)
        .ok_or("give an address, such as 127.0.0.1:5004")?
        .parse()?;
    let format = Format::new("640x360p25", "yuv422p")?;
    let mut sender = Sender::open(format, &[to], &Options::default())?;
    print!("{}", sender.sdp());
    for number in 0..125 {
        let line = format.row(0, number).ok_or("the picture has no such row")?;
        let mut draft = sender.draft()?;
        draft.picture().fill(128);
        draft.picture()[line].fill(235);
        draft.send()?;
    }
    eprintln!("{:?}", sender.finish()?);
    Ok(())
}
