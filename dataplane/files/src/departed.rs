//! The generations that have left the directory, in case they come back.

use crate::{
    generation::Followed,
    listing::{MAX_FILES, log_of},
};
use std::collections::VecDeque;

/// So many are remembered beyond the number of files that the directory has had at once. Every listing carries them
/// all, so there cannot be many more.
const SPARE: usize = 100;

#[derive(Default)]
pub(crate) struct Departed {
    /// In the order in which they left.
    generations: VecDeque<Followed>,
    most_files: usize,
}

impl Departed {
    pub fn note_files(&mut self, count: usize) {
        self.most_files = self.most_files.max(count).min(MAX_FILES);
    }

    /// What a shipper before this one remembered.
    pub fn recover(&mut self, followed: Followed) {
        self.note_files((self.generations.len() + 1).saturating_sub(SPARE));
        self.push(followed);
    }

    pub fn push(&mut self, mut followed: Followed) {
        if followed.generation.len > 0 {
            followed.retire();
            self.generations.push_back(followed);
        }
        if self.generations.len() > SPARE + self.most_files {
            self.generations.pop_front();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Followed> {
        self.generations.iter()
    }

    pub fn of<'a>(&'a mut self, log: &'a str) -> impl Iterator<Item = &'a mut Followed> {
        self.generations.iter_mut().filter(move |followed| log_of(&followed.generation.origin) == log)
    }

    pub fn take(&mut self, id: u64) -> Option<Followed> {
        let at = self.generations.iter().position(|followed| followed.generation.id == id)?;
        self.generations.remove(at)
    }
}
