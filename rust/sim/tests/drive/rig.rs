// SPDX-License-Identifier: GPL-2.0

//! A drive over a sparse store in memory, and the commands that the tests share.

use optiblk_sim::{image, Config, Drive, Media, Status, Store, StoreError, Transfer, SECTOR_BYTES};
use std::{collections::BTreeMap, ops::Range};

pub(crate) type Code = (u8, u8, u8);

pub(crate) const BLANK: Code = (5, 0x21, 0);
pub(crate) const BAD_ADDRESS: Code = (5, 0x21, 2);
pub(crate) const BAD_FIELD: Code = (5, 0x24, 0);
pub(crate) const UNREADABLE: Code = (3, 0x11, 0);
pub(crate) const WRITE_ERROR: Code = (3, 0x0c, 0);
pub(crate) const CHANGED: Code = (6, 0x28, 0);
pub(crate) const RESET: Code = (6, 0x29, 0);

const PAGE: usize = 2048;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Sparse {
    pages: BTreeMap<usize, [u8; PAGE]>,
    len: usize,
    pub(crate) broken: bool,
}

impl Sparse {
    pub(crate) fn holding(data: &[u8]) -> Sparse {
        let mut store = Sparse::default();
        store.write_at(0, data).unwrap();
        store
    }

    pub(crate) fn blank(media: Media, sectors: Option<u32>) -> Sparse {
        let mut store = Sparse::default();
        image::blank(&mut store, media, sectors, 0, 0).unwrap();
        store
    }

    pub(crate) fn bytes(&mut self, offset: u64, len: usize) -> Vec<u8> {
        let mut data = vec![0; len];
        self.read_at(offset, &mut data).unwrap();
        data
    }

    pub(crate) fn pages_used(&self) -> usize {
        self.pages.len()
    }
}

/// Each page that `len` bytes from `offset` touch: its index, and the part of it and of them.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    let start = usize::try_from(offset).unwrap();

    (start / PAGE..(start + len).div_ceil(PAGE)).map(move |index| {
        let base = index * PAGE;
        let (from, to) = (start.max(base), (start + len).min(base + PAGE));
        (index, from - base..to - base, from - start..to - start)
    })
}

impl Store for Sparse {
    fn size(&self) -> u64 {
        self.len as u64
    }

    fn read_at(&mut self, offset: u64, buf: &mut [u8]) -> Result<(), StoreError> {
        assert!(
            offset + buf.len() as u64 <= self.size(),
            "read past the end"
        );
        if self.broken {
            return Err(StoreError);
        }
        for (index, within, part) in pieces(offset, buf.len()) {
            buf[part].copy_from_slice(&self.pages.get(&index).unwrap_or(&[0; PAGE])[within]);
        }
        Ok(())
    }

    fn write_at(&mut self, offset: u64, data: &[u8]) -> Result<(), StoreError> {
        if self.broken {
            return Err(StoreError);
        }
        for (index, within, part) in pieces(offset, data.len()) {
            self.pages.entry(index).or_insert([0; PAGE])[within].copy_from_slice(&data[part]);
        }
        self.len = self.len.max(usize::try_from(offset).unwrap() + data.len());
        Ok(())
    }
}

/// Contents that differ from sector to sector and are never zero.
pub(crate) fn pattern(sectors: Range<u32>) -> Vec<u8> {
    sectors
        .flat_map(|lba| (!lba).to_le_bytes().repeat(SECTOR_BYTES / 4))
        .collect()
}

pub(crate) fn be32(data: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(data[at..at + 4].try_into().unwrap())
}

pub(crate) fn cdb10(opcode: u8, flags: u8, lba: u32, len: usize) -> [u8; 10] {
    let [a, b, c, d] = lba.to_be_bytes();
    let [high, low] = u16::try_from(len).unwrap().to_be_bytes();
    [opcode, flags, a, b, c, d, 0, high, low, 0]
}

#[derive(Clone)]
pub(crate) struct Rig(pub(crate) Drive<Sparse, Vec<u8>>);

impl Rig {
    pub(crate) fn empty(config: Config) -> Rig {
        Rig(Drive::new(config, vec![0xee; config.memory_bytes()]))
    }

    pub(crate) fn with(config: Config, store: Sparse) -> Rig {
        let mut rig = Rig::empty(config);
        rig.0.load(store).unwrap();
        assert_eq!(rig.ready(), Err(CHANGED));
        rig
    }

    /// A blank disc of 16 MiB in a drive with a buffer of 64 sectors.
    pub(crate) fn new(media: Media) -> Rig {
        Rig::with(Rig::config(), Sparse::blank(media, Some(8192)))
    }

    pub(crate) fn config() -> Config {
        Config {
            write_buffer_sectors: 64,
            read_cache_sectors: 64,
            ..Config::default()
        }
    }

    /// The same disc in a new drive, so that only what the image holds is left.
    pub(crate) fn reloaded(mut self) -> Rig {
        Rig::with(Rig::config(), self.0.eject().unwrap())
    }

    pub(crate) fn run(&mut self, cdb: &[u8], transfer: Transfer<'_>) -> Result<usize, Code> {
        let reply = self.0.execute(cdb, transfer);
        match reply.status {
            Status::Good => Ok(reply.transferred),
            Status::Sense(sense) => Err(sense.code()),
            Status::Hung => panic!("{cdb:02x?} hung"),
        }
    }

    pub(crate) fn order(&mut self, cdb: &[u8]) -> Result<(), Code> {
        self.run(cdb, Transfer::None).map(drop)
    }

    pub(crate) fn ask(&mut self, cdb: &[u8]) -> Result<Vec<u8>, Code> {
        let mut data = vec![0xdd; 1 << 20];
        let len = self.run(cdb, Transfer::In(&mut data))?;
        data.truncate(len);
        Ok(data)
    }

    pub(crate) fn ready(&mut self) -> Result<(), Code> {
        self.order(&[0; 6])
    }

    /// Sets the first two bytes of the write parameters: the write type, and the track's flags.
    pub(crate) fn parameters(&mut self, bytes: [u8; 2]) -> Result<(), Code> {
        let mut list = [0; 60];
        list[8..12].copy_from_slice(&[0x05, 50, bytes[0], bytes[1]]);
        self.run(&cdb10(0x55, 0x10, 0, 60), Transfer::Out(&list))
            .map(drop)
    }

    pub(crate) fn write(&mut self, sectors: Range<u32>) -> Result<(), Code> {
        let cdb = cdb10(0x2a, 0, sectors.start, sectors.len());
        self.run(&cdb, Transfer::Out(&pattern(sectors))).map(drop)
    }

    pub(crate) fn flush(&mut self) -> Result<(), Code> {
        self.order(&cdb10(0x35, 0, 0, 0))
    }

    pub(crate) fn record(&mut self, sectors: Range<u32>) {
        self.write(sectors).unwrap();
        self.flush().unwrap();
    }

    pub(crate) fn read(&mut self, sectors: Range<u32>) -> Result<Vec<u8>, Code> {
        self.ask(&cdb10(0x28, 0, sectors.start, sectors.len()))
    }

    pub(crate) fn read_fua(&mut self, sectors: Range<u32>) -> Result<Vec<u8>, Code> {
        self.ask(&cdb10(0x28, 0x08, sectors.start, sectors.len()))
    }

    #[track_caller]
    pub(crate) fn assert_recorded(&mut self, sectors: Range<u32>) {
        let intact = self
            .read_fua(sectors.clone())
            .map(|d| d == pattern(sectors));
        assert_eq!(intact, Ok(true));
    }

    pub(crate) fn close(&mut self, function: u8, track: u8) -> Result<(), Code> {
        self.order(&[0x5b, 0, function, 0, 0, track, 0, 0, 0, 0])
    }

    pub(crate) fn close_session(&mut self) {
        self.close(1, 0xff).unwrap();
        self.close(2, 0).unwrap();
    }

    pub(crate) fn disc_info(&mut self) -> Vec<u8> {
        self.ask(&cdb10(0x51, 0, 0, 34)).unwrap()
    }

    pub(crate) fn track_info(&mut self, track: u32) -> Result<Vec<u8>, Code> {
        self.ask(&cdb10(0x52, 1, track, 48))
    }

    /// The next writable address, found as a burning program finds it.
    pub(crate) fn next(&mut self) -> Option<u32> {
        let disc = self.disc_info();
        let last = u16::from_be_bytes([disc[11], disc[6]]);
        let track = self.track_info(last.into()).unwrap();
        (track[7] & 1 != 0).then(|| be32(&track, 12))
    }
}
