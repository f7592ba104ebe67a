//! The `presync` command: simulates, analyses and runs task-set files, and makes them from timelines.

mod analyze;
mod args;
mod chains;
mod horizon;
mod input;
mod load;
mod noise;
mod profile;
mod render;
mod run;
mod simulate;
mod stages;
mod summary;
mod time;
mod trial;

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use args::{Args, Command};
use clap::Parser;

/// Why the command gave no answer. The message names the file, the place and the cause.
type Failure = String;

/// The answer, and the text that explains it.
struct Report {
    /// All deadlines were met, or proved.
    met: bool,
    print: Box<Print>,
}

type Print = dyn FnOnce(&mut dyn Write) -> io::Result<()>;

/// Writes an error, a warning or a note.
fn tell(message: &str) {
    let _ = writeln!(io::stderr(), "presync: {}", render::inert(message));
}

fn main() -> ExitCode {
    let report = match Args::parse().command {
        Command::Simulate(args) => simulate::command(args),
        Command::Analyze(args) => analyze::command(args),
        Command::Run(args) => run::command(args),
        Command::Profile(args) => profile::command(args),
    };
    let met = report.and_then(|report| {
        let mut out = BufWriter::new(io::stdout().lock());
        match (report.print)(&mut out).and_then(|()| out.flush()) {
            // A reader such as `head` has seen enough.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(format!("cannot write the output: {error}"))
            }
            _ => Ok(report.met),
        }
    });
    met.map_or_else(
        |failure| {
            tell(&failure);
            ExitCode::from(2)
        },
        |met| ExitCode::from(u8::from(!met)),
    )
}
