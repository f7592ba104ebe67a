//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueEnum};

use crate::time::Written;

const SAMPLE: &str = r#"A task set can be a table, in milliseconds unless a heading or a cell says otherwise:

  name,wcet,period,deadline
  pump,1.5,8,6
  valve,300us,12,12

Locks and sleeps need JSON or TOML:

  processors = 2

  [[tasks]]
  name = "control"
  period = "10ms"
  deadline = "3ms"
  announce = true    # claims the lock before each release...
  tolerance = "1ms"  # ...and will wait this long for it
  steps = [{ lock = "state" }, { run = "1ms" }, { unlock = "state" }, { run = "1ms" }]

  [[tasks]]
  name = "logger"
  period = "29ms"
  steps = [{ lock = "state" }, { sleep = "6ms" }, { unlock = "state" }]"#;

/// Simulates, analyses and runs sets of tasks with deadlines.
///
/// Exit status: 0 if all deadlines are met or proved, 1 for a miss, a deadlock or no proof, and 2
/// for bad input.
#[derive(Parser)]
#[command(name = "presync", version, after_long_help = SAMPLE)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Runs a task set on virtual time, and charts the schedule
    #[command(after_long_help = SAMPLE)]
    Simulate(Simulate),
    /// Tries to prove that a task set meets every deadline
    #[command(alias = "analyse", after_long_help = SAMPLE)]
    Analyze(Analyze),
    /// Runs a task set on real threads, beside what the simulator predicts
    #[command(after_long_help = SAMPLE)]
    Run(Run),
    /// Prints the task set that a program's timeline shows, as TOML
    Profile(Profile),
}

#[derive(clap::Args)]
pub struct Common {
    /// JSON, TOML, a table (CSV, Markdown, LaTeX) or the paper's lines; `-` reads standard input
    pub file: PathBuf,
    /// Replaces the file's count [default for a table: 1, for the paper's lines: 2]
    #[arg(long, short = 'm', value_name = "N")]
    pub processors: Option<usize>,
    /// Prints JSON, with times in ticks
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Simulate {
    #[command(flatten)]
    pub common: Common,
    /// The rules for locks and joins
    #[arg(long, value_enum, default_value_t = Protocol::Presync)]
    pub protocol: Protocol,
    /// When to stop, in ticks or with a unit [default: the file's horizon, or 10000 ticks]
    #[arg(long, value_name = "T")]
    pub until: Option<Written>,
    /// Shows all three protocols; the exit status is still that of --protocol
    #[arg(long)]
    pub compare: bool,
    /// Also draws the schedule into this file
    #[arg(long, value_name = "OUT")]
    pub svg: Option<PathBuf>,
    /// How much of the beginning to chart [default: a few periods]
    #[arg(long, value_name = "T")]
    pub window: Option<Written>,
}

#[derive(clap::Args)]
pub struct Analyze {
    #[command(flatten)]
    pub common: Common,
    /// The cost of each release, sleep, lock and unlock, such as 20us
    #[arg(long, value_name = "T")]
    pub overhead: Option<Written>,
    /// Charge for the time that a job can be passed over; without =T, the runtime's 200us
    #[arg(long, value_name = "T", require_equals = true)]
    pub order_lag: Option<Option<Written>>,
}

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    pub common: Common,
    /// How long to run, in ticks or with a unit; Ctrl-C gives the results so far
    #[arg(long = "for", value_name = "T", default_value = "5s")]
    pub duration: Written,
    /// What runs the tasks and provides the locks
    #[arg(long, value_enum, default_value_t = Runtime::Presync)]
    pub runtime: Runtime,
    /// presync's preemption mode
    #[arg(long, value_enum, default_value_t = Preemption::Auto)]
    pub preemption: Preemption,
    /// Writes a timeline of presync's run, which Perfetto opens
    #[arg(long, value_name = "OUT")]
    pub trace: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Profile {
    /// A file from `presync::timeline` or `presync run --trace`; `-` reads standard input
    pub trace: PathBuf,
    /// Multiplies each measured run and sleep, since measured maxima are not worst cases
    #[arg(long, value_name = "F", default_value = "1", value_parser = margin)]
    pub margin: f64,
}

fn margin(text: &str) -> Result<f64, &'static str> {
    let factor: Option<f64> = text.parse().ok().filter(|factor| (1.0..=1000.0).contains(factor));
    factor.ok_or("give a factor from 1 to 1000, such as 1.2 for 20% more")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Protocol {
    /// Deadline order, inheritance, claims and nests
    Presync,
    /// Deadline order and inheritance
    Inherit,
    /// Arrival order, as tokio's locks
    Fifo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Runtime {
    Presync,
    Tokio,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Preemption {
    Auto,
    RealTime,
    Off,
}

impl From<Protocol> for presync::sim::Protocol {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Presync => Self::Presync,
            Protocol::Inherit => Self::Inherit,
            Protocol::Fifo => Self::Fifo,
        }
    }
}

impl From<Preemption> for presync::Preemption {
    fn from(preemption: Preemption) -> Self {
        match preemption {
            Preemption::Auto => Self::Auto,
            Preemption::RealTime => Self::RealTime,
            Preemption::Off => Self::Off,
        }
    }
}
