//! Two ways for many consumers to share one thing: a value for each key, and an answer to one question.

use std::{
    collections::HashMap,
    convert::Infallible,
    hash::Hash,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Instant,
};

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
pub(crate) struct Coalesced<T>(tokio::sync::Mutex<Option<(Instant, T)>>);

impl<T> Default for Coalesced<T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<T: Clone> Coalesced<T> {
    pub async fn ask<F: Future<Output = T>>(&self, seek: impl FnOnce() -> F) -> T {
        let asked_at = Instant::now();
        let mut last = self.0.lock().await;
        if let Some((_, answer)) = last.as_ref().filter(|(sought_at, _)| *sought_at > asked_at) {
            return answer.clone();
        }
        // Boxed, so that those who only wait stay small.
        last.insert((Instant::now(), Box::pin(seek()).await)).1.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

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
}
