//! The prefixes, read from a file with one on each line.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use flate2::read::MultiGzDecoder;
use foldhash::HashSet;
use holdfast_fpm::Family;
use ipnet::IpNet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table {
    pub ipv4: Vec<IpNet>,
    pub ipv6: Vec<IpNet>,
}

impl Table {
    /// Reads plain text, or gzip if the name ends in `.gz`.
    pub fn read(path: &Path) -> Result<Self> {
        let parse = |file| match path.extension().is_some_and(|it| it == "gz") {
            true => Self::parse(BufReader::new(MultiGzDecoder::new(file))),
            false => Self::parse(BufReader::new(file)),
        };
        let table = File::open(path).map_err(Into::into).and_then(parse);
        table.with_context(|| path.display().to_string())
    }

    fn parse(text: impl BufRead) -> Result<Self> {
        let mut table = Self::default();
        let mut seen = HashSet::default();
        for (number, line) in (1..).zip(text.lines()) {
            let line = line.with_context(|| format!("line {number}"))?;
            let word = line.trim();
            if word.is_empty() || word.starts_with('#') {
                continue;
            }
            let prefix: IpNet =
                (word.parse()).map_err(|_| anyhow!("line {number}: {word:?} is not a prefix"))?;
            ensure!(
                prefix == prefix.trunc(),
                "line {number}: {word} has host bits set"
            );
            ensure!(seen.insert(prefix), "line {number}: {word} is repeated");
            match prefix {
                IpNet::V4(_) => table.ipv4.push(prefix),
                IpNet::V6(_) => table.ipv6.push(prefix),
            }
        }
        ensure!(
            !table.ipv4.is_empty() && !table.ipv6.is_empty(),
            "the table needs both IPv4 and IPv6 prefixes"
        );
        Ok(table)
    }

    pub fn of(&self, family: Family) -> &[IpNet] {
        match family {
            Family::Ipv4 => &self.ipv4,
            Family::Ipv6 => &self.ipv6,
        }
    }

    pub fn size(&self) -> usize {
        self.ipv4.len() + self.ipv6.len()
    }

    /// Each prefix with the number of its group.
    pub fn routes(&self) -> impl Iterator<Item = (IpNet, usize)> {
        super::routes(&self.ipv4).chain(super::routes(&self.ipv6))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::{Compression, write::GzEncoder};

    use super::*;

    const TEXT: &str = "# two families\n192.0.2.0/24\r\n\n 2001:db8::/32\n198.18.0.0/15";

    #[test]
    fn plain_and_compressed_files_give_the_same_table() {
        let dir = tempfile::tempdir().unwrap();
        let (plain, compressed) = (dir.path().join("t.txt"), dir.path().join("t.txt.gz"));
        std::fs::write(&plain, TEXT).unwrap();
        let mut encoder = GzEncoder::new(File::create(&compressed).unwrap(), Compression::fast());
        encoder.write_all(TEXT.as_bytes()).unwrap();
        encoder.finish().unwrap();

        let table = Table::read(&plain).unwrap();
        assert_eq!(table, Table::read(&compressed).unwrap());
        let routes: Vec<_> = table
            .routes()
            .map(|(it, group)| format!("{it} {group}"))
            .collect();
        assert_eq!(
            routes,
            ["192.0.2.0/24 0", "198.18.0.0/15 1", "2001:db8::/32 0"]
        );
    }

    #[test]
    fn errors_name_the_line() {
        for (text, error) in [
            (
                "192.0.2.0/24\n\n192.0.2.0/33",
                "line 3: \"192.0.2.0/33\" is not a prefix",
            ),
            ("192.0.2.1/24", "line 1: 192.0.2.1/24 has host bits set"),
            (
                "192.0.2.0/24\n192.0.2.0/24",
                "line 2: 192.0.2.0/24 is repeated",
            ),
            (
                "192.0.2.0/24",
                "the table needs both IPv4 and IPv6 prefixes",
            ),
        ] {
            assert_eq!(
                Table::parse(text.as_bytes()).unwrap_err().to_string(),
                error
            );
        }
    }
}
