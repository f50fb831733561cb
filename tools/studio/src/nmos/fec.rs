//! IS-05's FEC parameters, for a leg of a sender that has ST 2022-5.
//!
//! None of them is stored. The matrix is the channel file's, and the addresses follow the leg's. So
//! a request may repeat them, and cannot change them.

use grainline_proto::wire::sdp::{Matrix, RepairStream};
use grainline_proto::{Result, refuse};
use serde_json::{Map, Value, json};
use std::net::SocketAddrV4;
use std::ops::RangeInclusive;

/// The sides of a matrix that IS-05 can state. ST 2022-5 has others too.
const STATED_SIDES: RangeInclusive<u16> = 4..=200;
const AUTO: &str = "auto";

/// The FEC of one leg.
pub struct LegFec {
    /// The sender's matrix.
    pub matrix: Matrix,
    /// Where the leg's media goes.
    pub destination: SocketAddrV4,
}

impl LegFec {
    /// Returns the parameters as `active` has them.
    pub fn active(&self) -> Map<String, Value> {
        let mut all = self.of_matrix();
        all.extend(self.addresses());
        all
    }

    /// Returns them as `staged` has them. The addresses are `auto`, so that a control system which
    /// sends everything back with another destination is not refused.
    pub fn staged(&self) -> Map<String, Value> {
        let mut all = self.of_matrix();
        all.extend(
            self.addresses()
                .into_iter()
                .map(|(name, _)| (name, AUTO.into())),
        );
        all
    }

    /// Returns the constraint on each parameter.
    pub fn constraints(&self) -> Map<String, Value> {
        let mut all = self.of_matrix();
        for value in all.values_mut() {
            *value = json!({"enum": [value]});
        }

        let follows = json!({"description": "auto, or the value that auto gives"});
        all.extend(
            self.addresses()
                .into_iter()
                .map(|(name, _)| (name, follows.clone())),
        );
        all
    }

    /// Refuses a leg's changes if they give any of the parameters another value than it has.
    pub fn check(&self, changes: &Map<String, Value>) -> Result<()> {
        for (name, own) in self.of_matrix() {
            if let Some(asked) = changes.get(&name).filter(|&asked| *asked != own) {
                refuse!("{name} is {asked}, and must be {own}, as the channel file's `fec` has it");
            }
        }
        for (name, own) in self.addresses() {
            if let Some(asked) = changes
                .get(&name)
                .filter(|&asked| *asked != own && asked != AUTO)
            {
                refuse!("{name} is {asked}, and must be auto or {own}; the FEC follows the media");
            }
        }
        Ok(())
    }

    fn of_matrix(&self) -> Map<String, Value> {
        let matrix = self.matrix;
        let mode = if matrix.protects_rows { "2D" } else { "1D" };

        let mut all = Map::new();
        all.insert("fec_enabled".to_owned(), true.into());
        all.insert("fec_type".to_owned(), "XOR".into());
        all.insert("fec_mode".to_owned(), mode.into());
        if STATED_SIDES.contains(&matrix.columns) && STATED_SIDES.contains(&matrix.rows) {
            all.insert("fec_block_width".to_owned(), matrix.columns.into());
            all.insert("fec_block_height".to_owned(), matrix.rows.into());
        }
        all
    }

    /// The ports of the rows are there in either mode, since IS-05 has the parameters as one set.
    fn addresses(&self) -> Map<String, Value> {
        let mut all = Map::new();
        all.insert(
            "fec_destination_ip".to_owned(),
            json!(self.destination.ip()),
        );

        for stream in RepairStream::ALL {
            let prefix = match stream {
                RepairStream::Columns => "fec1D",
                RepairStream::Rows => "fec2D",
            };
            let address = stream.beside(self.destination);
            let port = address.map_or(AUTO.into(), |address| Value::from(address.port()));
            all.insert(format!("{prefix}_source_port"), port.clone());
            all.insert(format!("{prefix}_destination_port"), port);
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fec(matrix: &str) -> LegFec {
        LegFec {
            matrix: matrix.parse().unwrap(),
            destination: "239.1.1.1:5004".parse().unwrap(),
        }
    }

    #[test]
    fn a_request_may_repeat_the_parameters_and_not_change_them() {
        let fec = fec("10x5");
        fec.check(&fec.active()).unwrap();
        fec.check(&fec.staged()).unwrap();

        for other in [
            json!({"fec_enabled": false}),
            json!({"fec_mode": "2D"}),
            json!({"fec_block_height": "auto"}),
            json!({"fec_destination_ip": "239.1.1.2"}),
            json!({"fec1D_destination_port": 5008}),
        ] {
            assert!(fec.check(other.as_object().unwrap()).is_err(), "{other}");
        }
    }

    #[test]
    fn a_matrix_that_the_schema_has_no_room_for_is_not_stated() {
        assert_eq!(fec("200x4").active()["fec_block_width"], 200);
        for matrix in ["3x10", "201x4", "4x201"] {
            assert!(!fec(matrix).active().contains_key("fec_block_width"));
        }
    }
}
