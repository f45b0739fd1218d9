//! Safety invariants that are checked at every step of a simulation. Votes are counted as the
//! voters send them, independently of the candidate's own count.

use std::collections::BTreeMap;

use super::world::{Plan, Process};
use crate::sentinel::directives::Directive;
use crate::sentinel::instance::Vote;
use crate::sentinel::{Event, Sentinel, parse};
use crate::simulator::Node;

/// Identifies an election by the index of the monitored primary and the epoch.
type Election = (usize, u64);

pub struct Audit {
    /// For each election and voter, the sentinel that the voter said it voted for.
    votes: BTreeMap<(Election, Node), Node>,
    pub leaders: BTreeMap<Election, Node>,
    /// Set by tests that force a failover, so that a leader is not required to have votes.
    pub allows_force: bool,
    /// For each sentinel, the epochs last seen since it started: its current epoch, then the config
    /// epoch and vote epoch for each monitored primary.
    epochs: Vec<Vec<u64>>,
}

fn group_number(name: &[u8]) -> usize {
    parse(&name[1..]).unwrap()
}

fn saved_vote_epoch(file: &[Directive], group: usize) -> u64 {
    let line =
        file.iter().find(|line| line[0] == b"leader-epoch" && group_number(&line[1]) == group);
    line.map_or(0, |line| parse(&line[2]).unwrap())
}

impl Audit {
    pub fn new(nodes: usize) -> Self {
        let (votes, leaders) = Default::default();
        Self { votes, leaders, allows_force: false, epochs: vec![Vec::new(); nodes] }
    }

    pub fn note_restart(&mut self, node: Node) {
        self.epochs[node].clear();
    }

    pub fn check_epochs(&mut self, node: Node, machine: &Sentinel) {
        let (known, mut place) = (&mut self.epochs[node], 0);
        let mut check = |epoch: u64| {
            if place == known.len() {
                known.push(0);
            }
            assert!(
                std::mem::replace(&mut known[place], epoch) <= epoch,
                "an epoch of {node} fell"
            );
            place += 1;
        };
        check(machine.shared.current_epoch);
        for group in machine.groups.values() {
            check(group.config_epoch);
            check(group.vote.epoch);
        }
    }

    pub fn check_file(&self, old: &[Directive], new: &[Directive]) {
        let epochs = |file: &[Directive]| -> Vec<u64> {
            let lines = file.iter().filter(|line| line[0].ends_with(b"-epoch"));
            lines.map(|line| parse(line.last().unwrap()).unwrap()).collect()
        };
        let (old, new) = (epochs(old), epochs(new));
        assert!(old.iter().zip(&new).all(|(old, new)| old <= new), "{old:?} was saved as {new:?}");
    }

    pub fn check_vote(&mut self, voter: Node, group: usize, vote: &Vote, file: &[Directive]) {
        let Some(leader) = vote.leader.as_deref().map(|id| parse(id).unwrap()) else { return };
        assert!(
            saved_vote_epoch(file, group) >= vote.epoch,
            "{voter} told a vote before saving it"
        );
        let earlier = self.votes.insert(((group, vote.epoch), voter), leader);
        assert!(earlier.is_none_or(|earlier| earlier == leader), "{voter} voted twice");
    }

    pub fn check_event(&mut self, node: Node, event: &Event, process: &Process, plan: Plan) {
        if event.name != "+elected-leader" {
            return;
        }
        let name = event.payload.split(|&byte| byte == b' ').nth(1).unwrap();
        let own_vote = &process.machine.groups[name].vote;
        let election = (group_number(name), own_vote.epoch);
        assert_eq!(self.leaders.insert(election, node), None, "two leaders in {election:?}");
        if self.allows_force {
            return;
        }
        self.check_vote(node, election.0, own_vote, &process.file);
        let votes =
            self.votes.iter().filter(|(ballot, leader)| (ballot.0, **leader) == (election, node));
        let votes = votes.count();
        assert!(
            2 * votes > plan.sentinels && votes >= plan.quorum,
            "{node} won with {votes} votes"
        );
    }

    /// Checks a `SLAVEOF` that `sender` sent. Only a sentinel that has won an election may promote
    /// a replica, which is the case where `source` is `None`.
    pub fn check_order(&self, sender: Node, source: Option<Node>) {
        let has_led = self.leaders.values().any(|&leader| leader == sender);
        assert!(source.is_some() || has_led, "{sender} promotes without having been elected");
    }
}
