//! Says where the `send` example's line is in each frame, until five seconds pass with none: `receive 127.0.0.1:5004`.

use grainline_engine::{Format, Options, Receiver};
use std::time::Duration;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let on = std::env::args()
        .nth(1)
        .ok_or("give an address, such as 127.0.0.1:5004")?
        .parse()?;
    let format = Format::new("640x360p25", "yuv422p")?;
    let mut receiver = Receiver::listen(format, &[on], &Options::default())?;
    eprintln!("listening for {format}");
    while let Some(frame) = receiver.receive(Duration::from_secs(5))? {
        let white = frame.picture().iter().position(|&sample| sample == 235);
        println!(
            "frame {}: the line is in row {:?}",
            frame.number(),
            white.map(|at| at / format.width())
        );
    }
    eprintln!("{:?}", receiver.stats());
    Ok(())
}
