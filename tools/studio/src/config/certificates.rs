//! Reading and checking the files that `certificate`, `key` and `ca` name.

use crate::message::Watched;
use crate::plan::Plan;
use crate::tls::{self, Identity, TlsFiles};
use grainline_io::read_text;
use grainline_proto::{Error, Result, refuse};
use std::path::Path;

/// Enough for a bundle of all the public authorities.
const MAX_BYTES: u64 = 1 << 20;

/// Reads the plan's TLS files. `line_of` names the line of a key, for messages.
pub fn read_tls_files(plan: &Plan, line_of: impl Fn(&str) -> String) -> Result<TlsFiles> {
    let mut files = TlsFiles::default();
    let mut read = |key: &str, path: &Path, check: &dyn Fn(&str) -> Result<()>| {
        let path = plan.folder.join(path);
        let at_key = |error: Error| error.within(format!("{}: `{key}`", line_of(key)));

        // It is looked at first, so that a change while it is read is not missed.
        let mut watched = Watched::new(path.clone());
        watched.has_changed();
        files.watched.push(watched);

        // Opening a pipe would wait for ever.
        if path.exists() && !path.is_file() {
            return Err(at_key(Error::input(format!(
                "{} is not a file",
                path.display()
            ))));
        }
        let text = read_text(&path, MAX_BYTES).map_err(at_key)?;
        check(&text).map_err(|error| at_key(error.within(path.display())))?;
        Ok(text)
    };

    match (&plan.http.certificate, &plan.http.key) {
        (Some(certificate), Some(key)) => {
            let chain = read("certificate", certificate, &tls::check_chain)?;
            let identity_with = |key: &str| Identity {
                chain: chain.clone(),
                key: key.to_owned(),
            };
            let key = read("key", key, &|key| {
                identity_with(key).server_config().map(drop)
            })?;
            files.identity = Some(identity_with(&key));
        }
        (Some(_), None) => refuse!(
            "{}: `certificate` needs `key` too, which may name the same file",
            line_of("certificate")
        ),
        (None, Some(_)) => refuse!("{}: `key` needs `certificate` too", line_of("key")),
        (None, None) => {}
    }

    if let Some(ca) = &plan.nmos.ca {
        files.ca = Some(read("ca", ca, &|pem| tls::certificates(pem).map(drop))?);
    }
    Ok(files)
}
