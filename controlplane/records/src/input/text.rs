//! Text in other encodings than UTF-8.

use encoding_rs::{Decoder, DecoderResult, Encoding};
use std::io::{self, BufRead, Read};

pub fn parse_encoding(name: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or_else(|| "use a name such as utf-8, utf-16le, windows-1252 or shift_jis".into())
}

/// Converts text to UTF-8. Bytes that are not of the encoding are an error, after all the text before them.
pub(super) struct Decoded<R> {
    reader: R,
    decoder: Decoder,
    text: io::Cursor<Vec<u8>>,
    /// Why no more is decoded.
    end: Option<DecoderResult>,
}

impl<R: BufRead> Decoded<R> {
    /// A byte-order mark overrides `encoding`, and is taken off.
    pub fn new(reader: R, encoding: &'static Encoding) -> Self {
        Self { reader, decoder: encoding.new_decoder(), text: io::Cursor::default(), end: None }
    }

    fn decode(&mut self) -> io::Result<()> {
        let bytes = self.reader.fill_buf()?;
        let is_last = bytes.is_empty();
        let mut text = vec![0; 3 * bytes.len() + 16];
        let (result, read, written) =
            self.decoder.decode_to_utf8_without_replacement(bytes, &mut text, is_last);
        self.reader.consume(read);
        text.truncate(written);
        self.text = io::Cursor::new(text);
        self.end = (is_last || matches!(result, DecoderResult::Malformed(..))).then_some(result);
        Ok(())
    }
}

impl<R: BufRead> Read for Decoded<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.text.fill_buf()?.is_empty() {
            match self.end {
                None => self.decode()?,
                Some(DecoderResult::Malformed(..)) => {
                    let text = format!("it is not text in {}", self.decoder.encoding().name());
                    return Err(io::Error::new(io::ErrorKind::InvalidData, text));
                }
                Some(_) => break,
            }
        }
        self.text.read(out)
    }
}
