//! Which tasks release which, and the chains that they are on.
//!
//! Not public API.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Task, TaskSet};

/// One task's place among the others.
#[derive(Clone, Debug, Default)]
pub struct Node {
    /// The task's.
    pub name: String,
    /// The tasks whose ends release it. All come before it.
    pub inputs: Vec<usize>,
    /// An index into [`Graph::chains`], if it has inputs.
    pub chain: Option<usize>,
    /// In the long run, its jobs are at least this far apart. `None` if it has one at most.
    pub period: Option<Duration>,
    /// It has no job before this.
    pub offset: Duration,
}

/// A set's tasks, in its order, and its chains, in order of first use.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    /// By task.
    pub nodes: Vec<Node>,
    /// Each one's name and deadline.
    pub chains: Vec<(String, Duration)>,
}

impl Graph {
    /// For a set that is valid.
    pub fn of(set: &TaskSet) -> Self {
        Self::new(&set.tasks).expect("the set is valid")
    }

    /// The tasks at which a chain ends: those of it that no other of it is after.
    pub fn ends(&self, chain: usize) -> Vec<usize> {
        let mut is_end: Vec<bool> =
            self.nodes.iter().map(|node| node.chain == Some(chain)).collect();
        let stages = self.nodes.iter().filter(|node| node.chain == Some(chain));
        stages.flat_map(|node| &node.inputs).for_each(|&input| is_end[input] = false);
        (0..is_end.len()).filter(|&task| is_end[task]).collect()
    }

    /// Fails with the task at fault, and its problem.
    pub(super) fn new(tasks: &[Task]) -> Result<Self, (usize, String)> {
        let (mut graph, mut earlier) = (Self::default(), BTreeMap::new());
        for (index, task) in tasks.iter().enumerate() {
            let node = graph.place(task, &earlier, tasks).map_err(|problem| (index, problem))?;
            graph.nodes.push(node);
            earlier.insert(task.name.as_str(), index);
        }
        Ok(graph)
    }

    fn place(
        &mut self,
        task: &Task,
        earlier: &BTreeMap<&str, usize>,
        tasks: &[Task],
    ) -> Result<Node, String> {
        let Task { after, period, offset, deadline, .. } = task;
        if after.is_empty() {
            return match task.chain {
                Some(_) => {
                    Err("it has a `chain` and no `after`: name the chain in its first stage".into())
                }
                None => Ok(Node {
                    name: task.name.clone(),
                    period: *period,
                    offset: *offset,
                    ..Node::default()
                }),
            };
        } else if period.is_some() || !offset.is_zero() {
            return Err("it is released by `after`, and so can have no period or offset".into());
        } else if task.announce {
            return Err(
                "it is released by `after`, and so cannot `announce` when that will be".into()
            );
        }
        let mut inputs: Vec<usize> = Vec::new();
        for name in after {
            inputs.push(match earlier.get(name.as_str()) {
                Some(input) if inputs.contains(input) => Err(format!("it is after {name:?} twice")),
                Some(&input) => Ok(input),
                None if tasks.iter().any(|task| task.name == *name) => {
                    Err(format!("it is after {name:?}, which must then come before it in the set"))
                }
                None => Err(format!("it is after {name:?}, an unknown task")),
            }?);
        }
        let nodes = || inputs.iter().map(|&input| &self.nodes[input]);
        let period = nodes().map(|node| node.period).collect::<Option<Vec<Duration>>>();
        let period = period.and_then(|periods| periods.into_iter().max());
        let offset = nodes().map(|node| node.offset).max().unwrap_or_default();
        let followed = nodes().filter_map(|node| node.chain).map(|chain| &self.chains[chain]);
        let followed = followed.filter(|chain| chain.1 == *deadline).map(|chain| &chain.0).next();
        let name = task.chain.as_ref().or(followed).unwrap_or(&task.name).clone();
        Ok(Node {
            name: task.name.clone(),
            chain: Some(self.chain(name, *deadline)?),
            inputs,
            period,
            offset,
        })
    }

    fn chain(&mut self, name: String, deadline: Duration) -> Result<usize, String> {
        match self.chains.iter().position(|chain| chain.0 == name) {
            _ if name.is_empty() => Err("the name of its chain is empty".into()),
            Some(chain) if self.chains[chain].1 == deadline => Ok(chain),
            Some(chain) => Err(format!(
                "its deadline is {deadline:?}, but that of chain {name:?} is {:?}",
                self.chains[chain].1
            )),
            None => {
                self.chains.push((name, deadline));
                Ok(self.chains.len() - 1)
            }
        }
    }
}
