//! Two ways for many consumers to share one thing: a value for each key, and an answer to one question.

use std::{
    collections::HashMap,
    convert::Infallible,
    hash::Hash,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::Instant,
};
use tokio::sync::Notify;

/// One value for each key, for as long as anyone holds it.
pub(crate) struct Registry<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Registry<K, V> {
    pub fn get_or_make<E>(&self, key: K, make: impl FnOnce() -> Result<V, E>) -> Result<Arc<V>, E> {
        let mut values = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(value) = values.get(&key).and_then(Weak::upgrade) {
            return Ok(value);
        }
        let value = Arc::new(make()?);
        values.retain(|_, value| value.strong_count() > 0);
        values.insert(key, Arc::downgrade(&value));
        Ok(value)
    }

    pub fn get(&self, key: K) -> Arc<V>
    where
        V: Default,
    {
        let Ok(value) = self.get_or_make(key, || Ok::<_, Infallible>(V::default()));
        value
    }
}

/// A question that many ask at once. They share an answer, but none gets one that was sought before it asked.
///
/// All who wait are woken together. An async mutex would pass from one to the next, which takes seconds for thousands
/// of them on several busy threads.
pub(crate) struct Coalesced<T> {
    state: Mutex<State<T>>,
    search_ended: Notify,
}

struct State<T> {
    /// With the time at which it was sought.
    last: Option<(Instant, T)>,
    is_seeking: bool,
}

/// Lets the others go on when it is dropped, with or without an answer.
struct Search<'a, T>(&'a Coalesced<T>);

impl<T> Drop for Search<'_, T> {
    fn drop(&mut self) {
        self.0.state().is_seeking = false;
        self.0.search_ended.notify_waiters();
    }
}

impl<T> Default for Coalesced<T> {
    fn default() -> Self {
        Self { state: Mutex::new(State { last: None, is_seeking: false }), search_ended: Notify::new() }
    }
}

impl<T> Coalesced<T> {
    fn state(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Clone> Coalesced<T> {
    pub async fn ask<F: Future<Output = T>>(&self, seek: impl FnOnce() -> F) -> T {
        let asked_at = Instant::now();
        let _search = loop {
            let ended = {
                let mut state = self.state();
                if let Some((_, answer)) = state.last.as_ref().filter(|(sought_at, _)| *sought_at > asked_at)
                {
                    return answer.clone();
                }
                if !std::mem::replace(&mut state.is_seeking, true) {
                    break Search(self);
                }
                self.search_ended.notified()
            };
            ended.await;
        };
        let sought_at = Instant::now();
        // Boxed, so that those who only wait stay small.
        let answer = Box::pin(seek()).await;
        self.state().last = Some((sought_at, answer.clone()));
        answer
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use std::{cell::Cell, future};

    #[tokio::test]
    async fn a_crowd_shares_the_first_answer_that_is_sought_after_it_has_asked() {
        let question = Coalesced::default();
        let sought = Cell::new(0);
        let seek = || async {
            tokio::task::yield_now().await;
            sought.replace(sought.get() + 1)
        };
        let answers = futures_util::future::join_all((0..20).map(|_| question.ask(seek))).await;
        assert_eq!((answers[0], &answers[1..], question.ask(seek).await), (0, &[1; 19][..], 2));
    }

    #[test]
    fn a_cancelled_search_is_taken_over_and_nobody_waits_for_another_to_take_the_answer() {
        let question = Coalesced::default();
        let mut cancelled = Box::pin(question.ask(future::pending));
        let mut others = [1, 2, 3].map(|answer| Box::pin(question.ask(move || future::ready(answer))));
        assert_eq!(cancelled.as_mut().now_or_never(), None);
        assert_eq!(others.each_mut().map(|other| other.now_or_never()), [None; 3]);
        drop(cancelled);
        others.reverse();
        assert_eq!(others.map(FutureExt::now_or_never), [Some(3); 3]);
    }
}
