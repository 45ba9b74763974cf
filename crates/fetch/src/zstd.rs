//! Reading Zstandard data of any number of frames. The reader of `ruzstd` stops after the first frame.

use std::io::{self, BufRead, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

pub struct ZstdReader<R> {
    compressed: R,
    frame: FrameDecoder,
}

impl<R: BufRead> ZstdReader<R> {
    /// A frame that needs more than `max_window_bytes` of memory is an error.
    pub fn new(compressed: R, max_window_bytes: u64) -> ZstdReader<R> {
        let mut frame = FrameDecoder::new();
        frame.set_max_window_size(max_window_bytes);
        ZstdReader { compressed, frame }
    }
}

impl<R: BufRead> Read for ZstdReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let step = BlockDecodingStrategy::UptoBlocks(1);
                self.frame.decode_blocks(&mut self.compressed, step).map_err(io::Error::other)?;
                continue;
            }
            if self.compressed.fill_buf()?.is_empty() {
                return Ok(0);
            }
            match self.frame.reset(&mut self.compressed) {
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame { length, .. })) => {
                    io::copy(&mut self.compressed.by_ref().take(length.into()), &mut io::sink())?;
                }
                other => other.map_err(io::Error::other)?,
            }
        }
        self.frame.read(buffer)
    }
}
