//! A file that is encrypted in segments, any of which can be read or written alone.
//!
//! Each is a chunk long and sealed with its number. Whoever reads it knows the size to expect, so a file
//! that was cut short does not pass.

use std::fs::File;
use std::io::{self, Read};

use crate::platform::files::FileExt;
use crate::protocol::crypto::{Rng, SEAL_OVERHEAD, Secret};
use crate::protocol::endpoint::transfer::{CHUNK_LEN, chunk_span, span_len};

const SEGMENT_LEN: u64 = (CHUNK_LEN + SEAL_OVERHEAD) as u64;

pub(crate) struct SealedFile {
    pub(super) file: File,
    pub(super) key: Secret,
    pub(super) size: u64,
}

impl SealedFile {
    pub(super) fn write_segment(&self, number: u64, plain: &[u8], rng: &mut Rng) -> io::Result<()> {
        let sealed = self.key.seal(plain, &number.to_be_bytes(), rng);
        self.file.write_all_at(&sealed, number * SEGMENT_LEN)
    }

    /// Takes all that `content` gives.
    pub(super) fn fill(&mut self, mut content: impl Read, rng: &mut Rng) -> io::Result<()> {
        let mut plain = Vec::with_capacity(CHUNK_LEN);
        for number in 0.. {
            plain.clear();
            let length = content.by_ref().take(CHUNK_LEN as u64).read_to_end(&mut plain)?;
            if length > 0 {
                self.write_segment(number, &plain, rng)?;
            }
            self.size += length as u64;
            // A terminal would wait for more after its end.
            if length < CHUNK_LEN {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn read_segment(&self, number: u64) -> io::Result<Vec<u8>> {
        let mut sealed = vec![0; span_len(&chunk_span(number, self.size)) + SEAL_OVERHEAD];
        self.file.read_exact_at(&mut sealed, number * SEGMENT_LEN)?;
        self.key.open(&sealed, &number.to_be_bytes()).ok_or_else(damage)
    }

    pub(super) fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            let segment = self.read_segment(offset / CHUNK_LEN as u64)?;
            let mut rest = segment.get((offset % CHUNK_LEN as u64) as usize..).unwrap_or_default();
            let count = Some(rest.read(buffer)?).filter(|count| *count > 0).ok_or_else(damage)?;
            (buffer, offset) = (&mut buffer[count..], offset + count as u64);
        }
        Ok(())
    }

    pub(super) fn reader(self) -> impl Read + Send {
        Reader { file: self, next: 0, segment: Default::default() }
    }
}

struct Reader {
    file: SealedFile,
    next: u64,
    segment: io::Cursor<Vec<u8>>,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_spent = self.segment.position() == self.segment.get_ref().len() as u64;
        if is_spent && self.next * (CHUNK_LEN as u64) < self.file.size {
            self.segment = io::Cursor::new(self.file.read_segment(self.next)?);
            self.next += 1;
        }
        self.segment.read(buffer)
    }
}

pub(super) fn damage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its encrypted copy in the home is damaged")
}
