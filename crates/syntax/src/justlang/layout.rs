//! Breaking text into lines. A group of pieces stays on one line if it fits; otherwise all of its own breaks are taken.

const WIDTH: usize = 100;
const INDENT: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Piece {
    Text(&'static str),
    /// A comment at the end of a line. It does not count towards the width.
    Remark(&'static str),
    /// A space, or a line break if the group is broken.
    SpaceOrBreak,
    /// Nothing, or a line break if the group is broken.
    OptionalBreak,
    /// A line break, which breaks every group around it.
    Break,
    /// A comma that is written only if the group is broken.
    CommaIfBroken,
    Indent,
    Dedent,
    /// Starts a group.
    Open {
        must_break: bool,
    },
    Close,
}

#[derive(Default)]
pub struct Layout {
    pieces: Vec<Piece>,
    /// The positions of the groups that are open, outermost first.
    open: Vec<usize>,
}

impl Layout {
    pub fn push(&mut self, piece: Piece) {
        match piece {
            Piece::Open { .. } => self.open.push(self.pieces.len()),
            Piece::Close => drop(self.open.pop()),
            Piece::Break | Piece::Remark(_) => self.break_open_groups(),
            _ => {}
        }
        self.pieces.push(piece);
    }

    pub fn break_open_groups(&mut self) {
        for position in self.open.iter().rev() {
            // The groups around a broken one are broken already.
            if self.pieces[*position] == (Piece::Open { must_break: true }) {
                break;
            }
            self.pieces[*position] = Piece::Open { must_break: true };
        }
    }

    /// Whether the group that starts at `start` fits into `room` columns, with what follows it up to the next break.
    fn fits(&self, start: usize, mut room: usize) -> bool {
        let mut depth = 0;
        let mut is_inside = true;
        for piece in &self.pieces[start..] {
            let width = match piece {
                Piece::Break | Piece::SpaceOrBreak | Piece::OptionalBreak if !is_inside => return true,
                Piece::Text(text) => text.chars().take(room + 1).count(),
                Piece::SpaceOrBreak => 1,
                Piece::CommaIfBroken => usize::from(!is_inside),
                Piece::Open { .. } if is_inside => {
                    depth += 1;
                    0
                }
                Piece::Close if is_inside => {
                    depth -= 1;
                    is_inside = depth > 0;
                    0
                }
                _ => 0,
            };
            let Some(left) = room.checked_sub(width) else { return false };
            room = left;
        }
        true
    }

    pub fn render(&self) -> String {
        let mut out = String::new();
        let mut indent = 0;
        // `None` at the start of a line, which is indented only once it gets text.
        let mut column = None;
        // For each open group, whether it is broken.
        let mut broken = vec![true];
        for (position, piece) in self.pieces.iter().enumerate() {
            let is_broken = broken[broken.len() - 1];
            let mut text = "";
            match *piece {
                Piece::Text(written) | Piece::Remark(written) => text = written,
                Piece::CommaIfBroken if is_broken => text = ",",
                Piece::SpaceOrBreak if !is_broken => text = " ",
                Piece::CommaIfBroken => {}
                Piece::OptionalBreak if !is_broken => {}
                Piece::Break | Piece::SpaceOrBreak | Piece::OptionalBreak => {
                    out.push('\n');
                    column = None;
                }
                Piece::Indent => indent += INDENT,
                Piece::Dedent => indent -= INDENT,
                Piece::Open { must_break } => {
                    let room = WIDTH.saturating_sub(column.unwrap_or(indent));
                    broken.push(is_broken && (must_break || !self.fits(position, room)));
                }
                Piece::Close => drop(broken.pop()),
            }
            if !text.is_empty() {
                if column.is_none() {
                    out.extend(std::iter::repeat_n(' ', indent));
                }
                out.push_str(text);
                column = Some(column.unwrap_or(indent) + text.chars().count());
            }
        }
        out
    }
}
