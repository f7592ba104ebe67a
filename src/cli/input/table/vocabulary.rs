//! The names and symbols that courses, papers and tools give their columns.

use super::heading::{Column, Meaning};

pub(super) const AS_STEPS: &str = "write locks, sleeps and joins as steps, in JSON or TOML";

/// Each meaning's headings, without spaces and without the words of [`FILLERS`].
#[rustfmt::skip]
pub(super) const HEADINGS: [(Meaning, &str); 23] = {
    use {Column::*, Meaning::*};
    [
        (Is(Name), "name taskname"),
        (MayBe(Name), "task tasks taskid tid process pid processid thread job jobid label n no nr number τ tau"),
        (Is(Wcet), "wcet execution exec exectime executiontime computation comp cost burst cpuburst cputime runtime worstcase costmax wcetmax cmax execmax maxexecution maxexec"),
        (MayBe(Wcet), "c ci e ei et bt run budget duration capacity processing"),
        (Is(Period), "period interarrival mininterarrival minimuminterarrival mit cycle"),
        (MayBe(Period), "t ti p pi interval"),
        (LeastGap, "mininterval minimuminterval minseparation minimumseparation minperiod minimumperiod miat iat"),
        (Is(Rate), "rate frequency freq"),
        (MayBe(Rate), "f fi"),
        (Is(Deadline), "deadline ddl dl"),
        (MayBe(Deadline), "d di due duedate"),
        (Is(AbsoluteDeadline), "absolutedeadline absdeadline"),
        (Is(Offset), "offset phase firstrelease initialrelease releaseoffset phasing"),
        (MayBe(Offset), "o oi φ φi ϕ ϕi phi arrival release start act activation activationdate at a ai"),
        (Comment, "id comment notes remarks"),
        (Harmless, "bcet acet wcrt priority prio pri u ui utilisation utilization density response r ri slack laxity hyperperiod bestcaseexecution averageexecution costmin cmin execmin minexecution description note comments type periodic criticality ct rm dm avg average mean median std stddev"),
        (MustBeZero("a table has no release jitter; to be safe, subtract it from the deadline and the period"), "jitter j ji releasejitter"),
        (MustBeZero(AS_STEPS), "blocking b bi lock locks mutex semaphore resource resources criticalsection criticalsections cs suspension selfsuspension predecessor predecessors dependencies depends dependson precedence nonpreemptive"),
        (MayTie, "criticalregion shareddata sharedvariable sharedobject nonpreemptible nonpreemptable"),
        (MustBeYes("presync preempts every task; write what must not be interrupted as a lock, in JSON or TOML"), "preemptive preemptible preemptable"),
        (MustBeZero("give the unit in the heading, or after each number"), "unit timeunit"),
        (MustAgree("make a file for each, or remove the column to schedule all the tasks together"), "cpu core processor pe cpuid coreid processorid affinity partition component componentid"),
        (MustAgree("make a file for each set"), "set setid taskset tasksetid"),
    ]
};

/// Words that add nothing beside another.
pub(super) const FILLERS: [&str; 11] =
    ["i", "sub", "time", "task", "relative", "rel", "in", "worst", "case", "of", "the"];
pub(super) const TICKS: [&str; 5] = ["ticks", "tick", "units", "tu", "slots"];

/// Words that make a column another figure for the same thing, as in `mean execution time`.
pub(super) const STATISTICS: &str = "min minimum max maximum avg average mean median typical typ \
    nominal best measured observed actual estimated lo low l hi high h";

/// Words for what is not a time, unless a unit or the word `time` says that it is.
pub(super) const NOT_TIMES: &str = "priority prio nice rank importance weight value reward \
    penalty level criticality asil sil dal class category group type kind mode color colour \
    id index idx row order unnamed no line page pin port channel address vector irq \
    version rev revision date year created updated seed \
    stack heap memory mem ram rom flash size payload dlc byte bytes bits words kb kib mb mib loc \
    energy power voltage current temperature mw mj uj ma mhz \
    utilisation utilization util load usage density percent ratio \
    misses missed met schedulable feasible preemptions migrations";

/// Words for times that come out of a schedule, or do not bear on it.
pub(super) const OUTCOMES: &str =
    "bcet acet wcrt bcrt slack laxity hyperperiod lcm finish completion turnaround";

/// Words that tie a task to others, whatever the cells under them are.
pub(super) const TIES: &str = "sections shared shares holds after";

/// Words that outweigh those, as in `chunk size` and `IRQ latency`.
pub(super) const SUSPECT: &str = "critical section region chunk np cs hold held overhead switch \
    delay latency interval gap separation burst off disabled masked limit latest required by";

/// Keys beside the tasks, for how many processors there are...
pub(super) const PROCESSORS: &str = "processors cores cpus m numprocessors numcores numcpus \
    nprocessors ncores ncpus processorcount corecount cpucount numberofprocessors numberofcores";

/// ...and for how long another program would run, or how many tasks follow.
pub(super) const RUN_LENGTHS: &str = "duration length until end endtime simtime simulationtime \
    simulationduration simulationlength maxtime totaltime n numtasks ntasks taskcount";

pub(super) fn is_listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}
