//! Where each worker of a port tells the others what it has waiting.
//!
//! Each has a cache line that it alone writes to. A reader may get some words of one summary and the
//! rest of the next, so each word must make sense on its own.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::ShardId;
use crate::base::sync::{AtomicU64, OwnLines, store_if_changed};

/// What a worker publishes, in so many words.
pub(crate) trait Summary<const WORDS: usize>: Copy {
    /// That of a worker with nothing waiting.
    const IDLE: Self;

    fn to_words(self) -> [u64; WORDS];

    fn from_words(words: [u64; WORDS]) -> Self;
}

#[derive(Debug)]
pub(crate) struct Board<S, const WORDS: usize> {
    /// By [`ShardId`].
    lines: Box<[OwnLines<[AtomicU64; WORDS]>]>,
    summary: PhantomData<S>,
}

impl<S: Summary<WORDS>, const WORDS: usize> Board<S, WORDS> {
    pub(crate) fn new(shards: usize) -> Self {
        let idle = |_| OwnLines(S::IDLE.to_words().map(AtomicU64::new));
        Self { lines: (0..shards).map(idle).collect(), summary: PhantomData }
    }

    pub(crate) fn shards(&self) -> usize {
        self.lines.len()
    }

    #[inline(always)]
    pub(crate) fn publish(&self, shard: ShardId, summary: S) {
        for (atomic, word) in self.lines[shard.index()].0.iter().zip(summary.to_words()) {
            store_if_changed(atomic, word);
        }
    }

    /// The summaries of all shards but one.
    #[inline(always)]
    pub(crate) fn others(&self, shard: ShardId) -> impl Iterator<Item = S> {
        let lines = self.lines.iter().enumerate().filter(move |(index, _)| *index != shard.index());
        lines.map(|(_, line)| S::from_words(line.0.each_ref().map(|word| word.load(Relaxed))))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    impl Summary<2> for [u64; 2] {
        const IDLE: Self = [0, 0];

        fn to_words(self) -> Self {
            self
        }

        fn from_words(words: Self) -> Self {
            words
        }
    }

    #[test]
    fn no_word_that_a_reader_sees_goes_back_and_the_last_summary_arrives_whole() {
        loom::model(|| {
            let board = Arc::new(Board::<[u64; 2], 2>::new(2));
            let theirs = Arc::clone(&board);
            let writer = loom::thread::spawn(move || {
                theirs.publish(ShardId(1), [1, 1]);
                theirs.publish(ShardId(1), [2, 1]);
            });
            let read = || board.others(ShardId(0)).next().unwrap();
            let first = read();
            let second = read();
            assert!(first[0] <= second[0] && first[1] <= second[1]);
            writer.join().unwrap();
            assert_eq!(read(), [2, 1]);
            assert_eq!(board.others(ShardId(1)).collect::<Vec<_>>(), [[0, 0]]);
        });
    }
}
