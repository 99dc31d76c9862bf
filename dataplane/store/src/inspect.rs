//! Reading a shard's files with no node, and checking all that can be checked. It blocks, and changes nothing.

use crate::{Origin, file_start, scanner::Scanner};
use std::{fs::File, io, path::Path};
use tailcast_proto::{
    FileName, Mark, Sequence, ShardKey, batch,
    frame::{self, Body, Header, Kind, Stamp},
};

pub enum Finding<'a> {
    Record(Stamp, Body<'a>),
    /// So many more bytes have been read.
    Progress(u64),
    Damage(String),
    /// The last file ends in the middle of a write. A crash or a running node explains that.
    Unfinished(String),
}

/// Passes on what one file holds. `next` is where the file after it begins, and `key` its shard, if these are known.
pub fn inspect<E: From<io::Error>>(
    path: &Path,
    name: FileName,
    next: Option<Mark>,
    key: Option<ShardKey>,
    found: &mut impl FnMut(Finding<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let file = File::open(path)?;
    let wanted = next.map(|next| next.offset.since(name.start.offset) as u64);
    // A replaced owner may have left bytes past the start of the next file.
    let len = file.metadata()?.len().min(wanted.unwrap_or(u64::MAX));
    let mut scanner = Scanner::new(&file, name.start.offset, len);
    let mut decompressed = Vec::new();
    // The next sequence is not known after damage.
    let mut at = 0;
    let mut sequence = Some(name.start.sequence);
    let shown = path.display();
    while at < len {
        let Some(header) = scanner.frame(at)? else {
            if next.is_none() && scanner.end_of_damage(at, Origin::Source)?.is_none() {
                return found(Finding::Unfinished(format!(
                    "{shown} ends with {} bytes of an unfinished write",
                    len - at
                )));
            }
            let resume = scanner.search(at + 1, |_| true)?.unwrap_or(len);
            let record = sequence
                .take()
                .map_or(String::new(), |Sequence(sequence)| format!(", from record {sequence} on"));
            found(Finding::Damage(format!("{shown} is damaged from byte {at} to {resume}{record}")))?;
            at = resume;
            continue;
        };
        // A trailer that is not sound is reported when its turn comes.
        let end = at + header.frame_bytes() as u64;
        let trailer = if header.has_trailer { scanner.frame(end)? } else { None };
        if header.has_trailer && trailer.is_none() {
            at = end;
            if at < len {
                continue;
            }
            let text =
                format!("{shown} ends with record {}, which lacks its attributes", header.stamp.sequence.0);
            return found(if next.is_none() { Finding::Unfinished(text) } else { Finding::Damage(text) });
        }
        let frames = scanner.bytes(at, header.frame_bytes() + trailer.map_or(0, |it| it.frame_bytes()))?;
        let body = header.body_with_attributes(frames);
        let is_in_order =
            sequence.replace(header.next_sequence()).is_none_or(|expected| expected == header.stamp.sequence);
        match check(&header, body, key, &mut decompressed)
            .and(is_in_order.then_some(()).ok_or("it is out of sequence".into()))
        {
            Err(why) => found(Finding::Damage(format!("{shown}, at byte {at}: {why}")))?,
            Ok(()) if header.is_batch() => frame::checked(&decompressed)
                .try_for_each(|(stamp, body)| found(Finding::Record(stamp, body)))?,
            Ok(()) if header.stamp.kind == Kind::Record => found(Finding::Record(header.stamp, body))?,
            Ok(()) => {}
        }
        found(Finding::Progress(header.frame_bytes() as u64))?;
        at = end;
    }
    match next.zip(wanted) {
        Some((next, wanted))
            if len < wanted || sequence.is_some_and(|sequence| sequence != next.sequence) =>
        {
            let text = format!(
                "{} bytes are missing between {shown} and record {}, where the next file begins",
                wanted - len,
                next.sequence.0
            );
            found(Finding::Damage(text))
        }
        _ => Ok(()),
    }
}

fn check(
    header: &Header,
    body: Body<'_>,
    key: Option<ShardKey>,
    decompressed: &mut Vec<u8>,
) -> Result<(), String> {
    match (header.stamp.kind, key) {
        _ if header.is_batch() => batch::decompress(header.stamp, body, decompressed)
            .map_err(|_| "its records cannot be decompressed".into()),
        (Kind::FileStart, Some(key)) => file_start::get(key, body.value).map(drop),
        (kind @ Kind::Other(_), _) if !kind.is_skippable() => {
            Err("it has a newer format; run a release that knows it".into())
        }
        _ => Ok(()),
    }
}
