//! The topics and chains that pass a set's jobs from one task to the next.

use presync_sync::__host::{Lock, Time};
use presync_sync::topic::{Chain, Message, Subscriber, Topic, fuse_within};

use super::graph::{Graph, Node};

/// Each task takes its own ends, so that a topic closes as its task ends.
#[derive(Debug)]
pub(super) struct Wiring {
    pub chains: Vec<Chain>,
    ends: Vec<Lock<Option<Ends>>>,
}

#[derive(Debug, Default)]
pub(super) struct Ends {
    inputs: Vec<Subscriber<()>>,
    /// With the chain that it starts, unless it is a stage.
    output: Option<(Topic<()>, Option<Chain>)>,
}

impl Wiring {
    pub(super) fn new(Graph { nodes, chains }: &Graph) -> Self {
        let chains: Vec<Chain> =
            chains.iter().map(|(name, deadline)| Chain::new(&**name, *deadline)).collect();
        let mut ends: Vec<Ends> = nodes.iter().map(|_| Ends::default()).collect();
        // The chain that each task's messages are on. A source starts that of its first follower.
        let mut sent: Vec<Option<usize>> = nodes.iter().map(|node| node.chain).collect();
        for (index, Node { inputs, chain, .. }) in nodes.iter().enumerate() {
            for (&input, &chain) in inputs.iter().zip(chain.iter().cycle()) {
                let (topic, _) = ends[input].output.get_or_insert_with(|| {
                    let started = nodes[input].chain.is_none().then(|| chains[chain].clone());
                    (Topic::new(&*nodes[input].name), started)
                });
                let (subscriber, follows) =
                    (topic.subscribe(1), *sent[input].get_or_insert(chain) == chain);
                let subscriber =
                    if follows { subscriber } else { subscriber.branch(&chains[chain]) };
                ends[index].inputs.push(subscriber);
            }
        }
        Self { chains, ends: ends.into_iter().map(|ends| Lock::new(Some(ends))).collect() }
    }

    pub(super) fn take(&self, task: usize) -> Ends {
        self.ends[task].lock().take().expect("a task runs once")
    }
}

impl Ends {
    /// The newest end of each input. `None` once one of them has no more.
    ///
    /// The calling task inherits from its inputs from this call on.
    pub(super) fn next(&mut self) -> impl Future<Output = Option<Message<()>>> + Send {
        let (single, fused) = match &mut self.inputs[..] {
            [only] => (Some(only.recv()), None),
            all => (None, Some(fuse_within(std::time::Duration::MAX, all))),
        };
        async move {
            match single {
                Some(single) => single.await,
                None => Some(fused?.await?.split().1),
            }
        }
    }

    /// Tells those that are after the task that a job has ended.
    pub(super) fn publish(&self, origin: Time) {
        let _ = match &self.output {
            Some((topic, Some(chain))) => topic.start(chain, origin.instant(), ()),
            Some((topic, None)) => topic.publish(()),
            None => Ok(()),
        };
    }
}
