//! Sorts waiting requests into groups that share no key, so that a slow key delays only its own requests.

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

/// Takes the requests that can start now out of `waiting`, and keeps the order within each group.
///
/// A request waits while one of its keys is `busy`, or belongs to an earlier request that waits.
pub(super) fn take_ready<R>(
    waiting: &mut Vec<R>,
    busy: &HashSet<Bytes>,
    keys: impl Fn(&R) -> Vec<Bytes>,
) -> Vec<Vec<R>> {
    let (mut blocked, mut first_user) = (HashSet::default(), HashMap::default());
    // A forest over the ready requests, in which each points to an earlier one of its group.
    let (mut ready, mut parents) = (Vec::new(), Vec::new());
    for request in std::mem::take(waiting) {
        let keys = keys(&request);
        if keys.iter().any(|key| busy.contains(key) || blocked.contains(key)) {
            blocked.extend(keys);
            waiting.push(request);
            continue;
        }
        let index = ready.len();
        ready.push(request);
        parents.push(index);
        for key in keys {
            let (a, b) = (root(&mut parents, *first_user.entry(key).or_insert(index)), root(&mut parents, index));
            parents[a.max(b)] = a.min(b);
        }
    }
    let mut groups: Vec<Vec<R>> = ready.iter().map(|_| Vec::new()).collect();
    for (index, request) in ready.into_iter().enumerate() {
        groups[root(&mut parents, index)].push(request);
    }
    groups.retain(|group| !group.is_empty());
    groups
}

fn root(parents: &mut [usize], mut index: usize) -> usize {
    while parents[index] != index {
        parents[index] = parents[parents[index]];
        index = parents[index];
    }
    index
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_join_by_their_keys_and_wait_behind_busy_ones() {
        let keys = |request: &&'static str| request.split(' ').map(Bytes::from).collect();
        let mut waiting = vec!["a", "b", "c", "busy d", "b a", "d", "e"];
        let groups = take_ready(&mut waiting, &HashSet::from_iter(["busy".into()]), keys);
        assert_eq!(groups, [vec!["a", "b", "b a"], vec!["c"], vec!["e"]]);
        assert_eq!(waiting, ["busy d", "d"]);
    }
}
