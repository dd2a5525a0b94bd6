//! Follows a file of lines through rotation and truncation, from a place that the runtime stores with the events.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use super::lines::KEPT_START;
use super::tail::{CHUNK, Place, Tail, modified};
use super::unpack::unmarked_utf16;
use super::{Encoding, rotation};
use crate::source::{Outlet, Progress, Report};
use crate::time;

const POLL: Duration = Duration::from_millis(50);
/// A rotated file is left once nothing has been written to it for this long.
const QUIET: Duration = Duration::from_secs(1);
const KEYS: [&str; 4] = ["", ":inode", ":checksum", ":modified"];

pub struct Follower {
    path: PathBuf,
    encoding: Option<Encoding>,
    from_earliest: bool,
    /// The file's name.
    lane: String,
    /// After the last line that was reported. It stays in a rotated file until the next has given one.
    place: Option<Place>,
    progress: Progress,
    has_warned_of_open_line: bool,
}

impl Follower {
    /// `from_earliest` counts only if `offsets` has no place in a file of this name.
    pub fn new(
        path: PathBuf,
        encoding: Option<Encoding>,
        from_earliest: bool,
        offsets: &BTreeMap<String, i64>,
    ) -> Self {
        let lane = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let place = match KEYS.map(|key| offsets.get(&format!("{lane}{key}")).copied()) {
            [Some(offset), Some(inode), Some(checksum), Some(modified)] => {
                Some(Place { offset: offset as u64, inode: inode as u64, checksum: checksum as u32, modified })
            }
            _ => None,
        };
        Follower {
            path,
            encoding,
            from_earliest,
            lane,
            place,
            progress: Progress::Backlog,
            has_warned_of_open_line: false,
        }
    }

    /// Blocks until the outlet is stopped.
    pub fn run(mut self, outlet: &Outlet) {
        while !outlet.is_stopped() {
            if let Err(error) = self.follow(outlet) {
                outlet.send_blocking(Report::Down { reason: format!("cannot read {}: {error}", self.path.display()) });
                thread::sleep(10 * POLL);
            }
        }
    }

    fn first_place(&self) -> io::Result<Place> {
        let Some(tail) = rotation::open_live(&self.path)? else {
            return Ok(Place { modified: time::now() * 1_000_000, ..Place::default() });
        };
        match tail.metadata.len() {
            length @ 1.. if !self.from_earliest => Ok(tail.skip_to(length)?.place()),
            _ => Ok(Place { modified: modified(&tail.metadata), ..Place::default() }),
        }
    }

    /// A file that is missing has no backlog, and so is no outage.
    fn check_live_file(&self, outlet: &Outlet) -> io::Result<()> {
        let Some(mut tail) = rotation::open_live(&self.path)? else {
            rotation::successor(&self.path, None, &Place::default())?;
            outlet.send_blocking(Report::Warning(format!("{} does not exist yet", self.path.display())));
            return Ok(());
        };
        tail.look()?;
        let is_wide =
            unmarked_utf16(tail.ahead().1).is_some() || self.encoding.is_some_and(|it| !it.0.is_ascii_compatible());
        match tail.is_packed() || is_wide {
            true => Err(io::Error::other("a file that is compressed or in UTF-16 cannot be followed")),
            false => Ok(()),
        }
    }

    fn follow(&mut self, outlet: &Outlet) -> io::Result<()> {
        self.check_live_file(outlet)?;
        let place = self.place.map_or_else(|| self.first_place(), Ok)?;
        let mut current = self.find(&place, outlet)?;
        self.progress = Progress::Backlog;
        let lanes = vec![(self.lane.clone(), place.offset as i64)];
        self.report_at(place, Report::Up { lanes, marks: Vec::new() }, outlet);
        while !outlet.is_stopped() {
            let is_paused = outlet.orders.borrow().paused.contains(&self.lane);
            if is_paused || !self.step(&mut current, outlet)? {
                thread::sleep(POLL);
            }
        }
        Ok(())
    }

    fn find(&self, place: &Place, outlet: &Outlet) -> io::Result<Option<Tail>> {
        let found = rotation::find(&self.path, place)?;
        if found.is_none() && place.offset > 0 {
            outlet.send_blocking(Report::Warning(format!(
                "{} was truncated or replaced and no copy is beside it, so any lines that it had after byte {} are lost",
                self.path.display(),
                place.offset
            )));
        }
        Ok(found)
    }

    /// Returns whether there may be more to do at once.
    fn step(&mut self, current: &mut Option<Tail>, outlet: &Outlet) -> io::Result<bool> {
        if let Some(tail) = current {
            // Asked first, so that all that was written before a rotation is seen.
            let is_live = self.path.metadata().is_ok_and(|file| file.ino() == tail.metadata.ino());
            let before = tail.place();
            if !tail.look()? {
                *current = self.find(&before, outlet)?;
                return Ok(true);
            }
            // With nothing taken from it yet, no bytes can show that it has been copied and truncated meanwhile.
            if is_live && before.offset == 0 && tail.place().modified != before.modified {
                *current = rotation::find(&self.path, &self.place.unwrap_or_default())?;
                return Ok(true);
            }
            if self.take_lines(tail, false, outlet) {
                return Ok(true);
            }
            if is_live {
                self.warn_of_open_line(tail, outlet);
                return Ok(self.rest(Progress::AtEnd, outlet));
            }
        }
        let Some(next) = rotation::successor(&self.path, current.as_ref(), &self.place.unwrap_or_default())? else {
            return Ok(self.rest(Progress::AtEnd, outlet));
        };
        if let Some(tail) = current {
            let length = tail.metadata.len();
            if !tail.look()? || tail.metadata.len() != length {
                return Ok(true);
            }
            if !tail.is_packed() && is_being_written(tail) {
                return Ok(self.rest(Progress::Flowing, outlet));
            }
            self.take_lines(tail, true, outlet);
        }
        *current = Some(next);
        Ok(true)
    }

    fn warn_of_open_line(&mut self, tail: &Tail, outlet: &Outlet) {
        let is_open = !tail.ahead().1.trim_ascii().is_empty() && !is_being_written(tail);
        if is_open && !std::mem::replace(&mut self.has_warned_of_open_line, true) {
            let path = self.path.display();
            outlet
                .send_blocking(Report::Warning(format!("the last line of {path} waits for its line end, LF or CRLF")));
        }
    }

    /// Says that there are no lines for now, if that is news.
    fn rest(&mut self, progress: Progress, outlet: &Outlet) -> bool {
        if progress != self.progress && (self.progress, progress) != (Progress::Backlog, Progress::Flowing) {
            self.progress = progress;
            let (lane, decoded) = (self.lane.clone(), outlet.decoder().finish());
            outlet.send_blocking(Report::Events { lane, decoded, offset: None, progress });
        }
        false
    }

    /// Reports the whole lines that are ahead, and in a `finished` file the last one too. Returns whether it moved.
    fn take_lines(&mut self, tail: &mut Tail, finished: bool, outlet: &Outlet) -> bool {
        let (start, ahead) = tail.ahead();
        // A writer that keeps its offset through a truncation leaves zeros before its next line.
        let zeros = ahead.iter().take_while(|byte| **byte == 0).count();
        let whole = memchr::memrchr(b'\n', ahead).map(|end| end + 1).or((zeros > 0).then_some(zeros));
        let is_overlong = whole.is_none() && ahead.len() == CHUNK;
        let length = if finished || is_overlong { ahead.len() } else { whole.unwrap_or(0) };
        if length == 0 {
            return false;
        }
        let (mut decoder, mut position, now) = (outlet.decoder(), start + zeros as u64, time::now());
        for line in ahead[zeros..length].split_inclusive(|byte| *byte == b'\n') {
            let kept = if is_overlong { &line[..KEPT_START] } else { line };
            let decoded = self.encoding.map(|encoding| encoding.0.decode_without_bom_handling(kept).0);
            let text = decoded.as_ref().map_or(kept, |text| text.as_bytes());
            match is_overlong {
                _ if text.trim_ascii().is_empty() || (position == start && tail.is_within_line()) => {}
                true => decoder.push_overlong(text, CHUNK, position, now),
                false => decoder.push(text, position, now, None),
            }
            position += line.len() as u64;
        }
        let is_live_end = ahead.len() < CHUNK && self.progress == Progress::AtEnd;
        if self.progress != Progress::Backlog && !is_live_end {
            self.progress = Progress::Flowing;
        }
        tail.take(length);
        let (lane, decoded, progress) = (self.lane.clone(), decoder.finish(), self.progress);
        self.report_at(tail.place(), Report::Events { lane, decoded, offset: None, progress }, outlet);
        true
    }

    fn report_at(&mut self, place: Place, report: Report, outlet: &Outlet) {
        self.place = Some(place);
        let values = [place.offset as i64, place.inode as i64, place.checksum.into(), place.modified];
        let marks = KEYS.iter().zip(values).map(|(key, value)| (format!("{}{key}", self.lane), value)).collect();
        outlet.send_blocking(Report::Marked { marks, report: Box::new(report) });
    }
}

fn is_being_written(tail: &Tail) -> bool {
    tail.metadata.modified().is_ok_and(|modified| modified.elapsed().is_ok_and(|quiet| quiet < QUIET))
}
