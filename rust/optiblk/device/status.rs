// SPDX-License-Identifier: GPL-2.0

//! The text of the `status` attribute.

use super::Device;
use core::fmt;

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found = self.inspect(|volume| {
            volume.map(|volume| (volume.engine().status(), volume.engine().cache_status()))
        });

        match &found {
            Ok((status, _)) => status.fmt(f)?,
            Err(reason) => writeln!(
                f,
                "layout=\nmedium=\nstate=empty\nreason={reason}\nreason_code={}\nsize_bytes=0",
                reason.code()
            )?,
        }
        match self.current.lock().loss() {
            Some(loss) => writeln!(f, "loss={loss}")?,
            None => writeln!(f, "loss=")?,
        }
        match (&found, self.setup.cache_error) {
            (Ok((_, Some(status))), _) => status.fmt(f),
            (_, Some(error)) => writeln!(f, "cache_state=failed\ncache_reason={error}"),
            _ if self.setup.cache.is_some() => writeln!(f, "cache_state=idle\ncache_reason="),
            _ => Ok(()),
        }
    }
}
