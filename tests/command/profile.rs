//! `presync profile`, on timelines of programs that run on virtual time, and on stored ones.

use std::sync::PoisonError;

use presync::sync::topic::{Chain, Topic, fuse};
use presync::sync::{Mutex, mpsc};
use presync::{Periodic, task, timeline};
use tracing_subscriber::prelude::*;

use crate::support::*;
use crate::{Ran, presync};

const EARLIER: &str = include_str!("../data/earlier-timeline.json");

/// The timeline of a program's first 200 ms, on two processors.
fn record_with(
    name: &str,
    settings: fn(timeline::Builder) -> timeline::Builder,
    start: fn(),
) -> String {
    // tracing caches which events are wanted, and subscribers that come and go at once upset that.
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let builder = timeline::Builder::new(scratch(&format!("profile-{name}")).join("trace.json"));
    let (layer, guard) = settings(builder).layer().unwrap();
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
        simulation(2).run(async move { (start(), until(200).await).1 });
    });
    std::fs::read_to_string(guard.finish().unwrap().files.last().unwrap()).unwrap()
}

fn record(name: &str, start: fn()) -> String {
    record_with(name, |builder| builder, start)
}

fn named(name: &str) -> task::Builder {
    task::Builder::new().name(name)
}

/// The profile, which the other commands must accept.
fn profile(options: &str, trace: &str) -> Ran {
    let ran: Ran = presync(&format!("profile -{options}"), trace);
    assert_eq!(ran.status, 0, "{}", ran.error);
    for command in ["analyze -", "simulate -"] {
        let used: Ran = presync(command, &ran.out);
        assert!(used.status < 2, "{}{}", used.error, ran.out);
    }
    ran
}

/// Each task on one line, without comments and punctuation.
fn tasks(ran: &Ran) -> Vec<String> {
    let lines: Vec<&str> = ran.out.lines().filter(|line| !line.starts_with('#')).collect();
    let words = |task: &str| {
        let words = task.split(|c: char| " ={}[],\"".contains(c));
        Vec::from_iter(words.filter(|word| !["", "name", "steps"].contains(word))).join(" ")
    };
    lines.join(" ").split("[[tasks]]").skip(1).map(words).collect()
}

#[track_caller]
fn assert_says(ran: &Ran, parts: &[&str]) {
    let text: String = ran.out.replace("\n#  ", "");
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} in\n{}", ran.out));
}

fn controller() {
    let state = shared(Mutex::new(()).with_name("state"));
    let cycle = Periodic::new(ms(10)).deadline(ms(6)).claim(state, ms(3));
    named("control").spawn_periodic(cycle, async move |mut cycle| {
        for round in 0.. {
            cycle.next().await;
            work(1).await;
            drop((state.lock().await, work(if round == 7 { 2 } else { 1 }).await));
        }
    });
    named("logger").spawn(async move {
        loop {
            let guard = state.lock().hold(ms(5)).await;
            work(1).await;
            presync::time::sleep(ms(3)).await;
            drop(guard);
            work(2).await;
        }
    });
    let (events, mut inbox) = mpsc::unbounded_channel();
    named("radio").respond_within(ms(20)).least_gap(ms(25)).spawn(async move {
        while inbox.recv().await.is_some() {
            work(4).await;
        }
    });
    named("aerial").spawn(async move {
        for time in [9, 39, 79, 149] {
            until(time).await;
            events.send(()).unwrap();
        }
        until(999).await;
    });
}

const CONTROL: &str = "control period 10ms deadline 6ms announce true tolerance 2ms run 1ms lock state run 2ms unlock state";

#[test]
fn a_program_gives_its_periods_claims_sections_and_background_holders() {
    let trace: String = record("controller", controller);
    let ran: Ran = profile("", &trace);
    let expected = [
        CONTROL,
        "radio period 25ms deadline 20ms run 4ms",
        "logger period 1000ms deadline 1000ms lock state run 1ms sleep 3ms unlock state",
    ];
    assert_eq!(tasks(&ran), expected);
    assert_says(
        &ran,
        &[
            "processors = 2",
            "not worst cases",
            "longest of 20 jobs",
            "declared 5ms",
            "needs: \"aerial\"",
        ],
    );
    assert_eq!(presync("analyze -", &ran.out).status, 0);
    // The logger can inherit from two of the controller's jobs within one of the radio's.
    let warnings: Vec<&str> = ran.error.lines().collect();
    assert!(matches!(warnings[..], [only] if only.contains("more often")), "{}", ran.error);

    let wider: Ran = profile(" --margin 2.5", &trace);
    assert_eq!(
        tasks(&wider)[0],
        "control period 10ms deadline 6ms announce true tolerance 500us run 2500us lock state run 5ms unlock state"
    );
    assert_eq!(presync("analyze -", &wider.out).status, 1);
}

#[test]
fn jobs_that_differ_are_all_covered_and_tasks_of_one_name_all_counted() {
    let trace: String = record("shapes", || {
        let [a, b] = ["a", "b"].map(|name| shared(Mutex::new(()).with_name(name)));
        named("either").spawn_periodic(Periodic::new(ms(20)), async move |mut cycle| {
            for lock in [a, b].into_iter().cycle() {
                drop((cycle.next().await, lock.lock().await, work(1).await));
            }
        });
        for _ in 0..2 {
            // Three tasks on two processors, so that one is preempted, which is no sleep.
            named("twin").spawn_periodic(Periodic::new(ms(50)), async |mut cycle| {
                loop {
                    cycle.next().await;
                    work(22).await;
                }
            });
        }
        presync::spawn(async {
            for (time, length) in [(23, 1), (30, 2), (90, 1)] {
                until(time).await;
                presync::spawn_with_deadline(ms(5), work(length));
            }
        });
    });
    let expected = [
        "either period 20ms deadline 20ms lock b run 1ms unlock b lock a run 1ms unlock a",
        "twin period 50ms deadline 50ms run 22ms",
        "twin #2 period 50ms deadline 50ms run 22ms",
        "unnamed offset 23ms period 7ms deadline 5ms run 2ms",
    ];
    assert_eq!(tasks(&profile("", &trace)), expected);
}

#[test]
fn stages_come_after_their_publishers() {
    let trace: String = record("chains", || {
        let [scans, points, fixes] = ["scans", "points", "fixes"].map(Topic::<()>::new);
        let [mut scan, mut point, mut fix] = [&scans, &points, &fixes].map(|it| it.subscribe(1));
        let mut unmapped = scans.subscribe(1).branch(&Chain::new("mapping", ms(40)));
        let mut either = [scans.subscribe(1), fixes.subscribe(1)];
        let chain = shared(Chain::new("pose", ms(15)));
        named("locate").spawn(async move {
            while let Some(_both) = fuse((&mut point, &mut fix)).await {
                work(3).await;
            }
        });
        named("filter").spawn(async move {
            while let Some(_scan) = scan.recv().await {
                work(2).await;
                points.publish(()).unwrap();
            }
        });
        named("map").spawn(async move {
            while let Some(_scan) = unmapped.recv().await {
                work(5).await;
            }
        });
        named("watch").spawn(async move {
            for turn in 0.. {
                drop((either[turn % 2].recv().await, work(1).await));
            }
        });
        named("lidar").spawn_periodic(Periodic::new(ms(50)), async move |mut cycle| {
            loop {
                let release = cycle.next().await;
                work(1).await;
                scans.start(chain, release.at, ()).unwrap();
            }
        });
        presync::spawn(async move {
            for time in [2, 52, 102, 152] {
                until(time + 2).await;
                fixes.start(chain, at(time), ()).unwrap();
            }
        });
    });
    let ran: Ran = profile("", &trace);
    let expected = [
        "watch offset 1ms period 3ms deadline 15ms run 1ms",
        "lidar period 50ms deadline 50ms run 1ms",
        "filter after lidar chain pose deadline 15ms run 2ms",
        "map after lidar chain mapping deadline 40ms run 5ms",
        "fixes offset 2ms period 50ms deadline 50ms sleep 2ms",
        "locate after filter fixes chain pose deadline 15ms run 3ms",
    ];
    assert_eq!(tasks(&ran), expected);
    assert!(ran.error.contains("\"watch\": It is modelled on its own"), "{}", ran.error);

    // A recording can begin in the middle of a publisher's job.
    let is_release = |line: &&str| line.contains("\"release\"") && line.contains("\"lidar\"");
    let release: &str = trace.lines().find(is_release).unwrap();
    assert_eq!(tasks(&profile("", &trace.replace(release, "")))[2..4], expected[2..4]);
}

#[test]
fn single_jobs_keep_their_joins() {
    let trace: String = record("joins", || {
        named("parent").deadline(ms(20)).spawn(async {
            work(1).await;
            named("child").deadline(ms(30)).spawn(work(4)).await.unwrap();
            until(7).await;
            work(2).await;
        });
    });
    let expected = [
        "parent deadline 20ms run 1ms join child run 2ms sleep 2ms",
        "child offset 1ms deadline 30ms run 4ms",
    ];
    assert_eq!(tasks(&profile("", &trace)), expected);
}

#[test]
fn a_hold_counts_in_full_however_much_happens_during_it() {
    let trace: String = record("crowded", || {
        let lock = shared(Mutex::new(()).with_name("lock"));
        named("slow")
            .spawn(async move { (lock.lock().await, until(50).await, until(150).await).1 });
        named("late")
            .deadline(ms(190))
            .spawn(async move { (until(160).await, lock.lock().await).0 });
        // More tasks than are followed at once, and more moments than are put in order.
        presync::spawn(async {
            for _ in 0..35 {
                until(now_ms() + 4).await;
                (0..1000).for_each(|_| drop(presync::spawn(presync::yield_now())));
            }
        });
    });
    let ran: Ran = profile("", &trace);
    assert!(tasks(&ran)[1].ends_with("lock lock sleep 150ms unlock lock"), "{}", ran.out);
}

#[test]
fn what_a_set_cannot_say_is_warned_of() {
    let trace: String = record("odd", || {
        let lock = shared(Mutex::new(()).with_name("a \"b\"\n"));
        named("keeper").spawn_periodic(Periodic::new(ms(40)), async move |mut cycle| {
            loop {
                drop((cycle.next().await, lock.lock().await, cycle.next().await));
            }
        });
        named("parent").spawn_periodic(Periodic::new(ms(50)), async |mut cycle| {
            loop {
                cycle.next().await;
                presync::spawn(work(2)).await.unwrap();
                presync::with_deadline(ms(3), work(1)).await;
            }
        });
        named("hasty")
            .respond_within(ms(2))
            .least_gap(ms(30))
            .spawn(async { (until(10).await, until(15).await, until(999).await) });
        let busy = shared(Mutex::new(()));
        named("busy").deadline(ms(100)).spawn(async move {
            for _ in 0..400 {
                drop(busy.lock().await);
            }
        });
    });
    let ran: Ran = profile("", &trace);
    for warning in [
        "past the end of a job",
        "waits for another task",
        "earlier deadline",
        "came sooner",
        "more locks",
    ] {
        assert!(ran.error.contains(warning), "{warning} in {}", ran.error);
        assert_says(&ran, &[warning]);
    }
    let found = |start: &str, part: &str| {
        tasks(&ran).iter().any(|it| it.starts_with(start) && it.contains(part))
    };
    assert!(found("hasty", "period 5ms") && found("keeper #2", "sleep 40ms"), "{}", ran.out);
}

#[test]
fn a_flight_recording_and_a_timeline_with_a_gap_are_read() {
    let flight: String = record_with(
        "flight",
        |builder| builder.flight_recorder(ms(135)),
        || {
            controller();
            presync::spawn(async {
                (until(190).await, presync::with_deadline(ms(1), until(196)).await)
            });
        },
    );
    assert_eq!(
        tasks(&profile("", &flight))[0].split(" period").nth(1),
        CONTROL.split(" period").nth(1)
    );

    // What is lost must not be taken for one long job.
    let whole: String = record("gap", controller);
    let mut lines: Vec<&str> = whole.lines().collect();
    let gap: &str =
        r#"{"ph":"i","s":"g","name":"dropped","pid":1,"tid":0,"ts":0,"args":{"events":77}},"#;
    let ends =
        |(_, line): &(usize, &&str)| line.contains("\"finish\"") && line.contains("\"control\"");
    let from: usize = lines.iter().enumerate().filter(ends).nth(10).unwrap().0;
    lines.splice(from..from + 77, [gap]);
    let ran: Ran = profile("", &lines.join("\n"));
    assert_eq!(tasks(&ran)[0], CONTROL);
    assert!(ran.error.contains("77 events were dropped"), "{}", ran.error);
}

#[test]
fn an_earlier_releases_timeline_is_read_as_far_as_it_goes() {
    let ran: Ran = profile("", EARLIER);
    assert_says(&ran, &["earlier release", "wall time", "processors = 2"]);
    let found: Vec<String> = tasks(&ran);
    assert!(found[0].starts_with("control period 10ms deadline 3ms"), "{}", ran.out);
    assert!(found[1].starts_with("logger offset 8ms period 29ms deadline 29ms"), "{}", ran.out);
    assert!(found.iter().all(|task| task.contains("lock state run")), "{}", ran.out);

    // The first release gave a deadline only as a mark, right behind its release's.
    let mut events: Vec<serde_json::Value> = Vec::new();
    for mut event in serde_json::from_str::<Vec<serde_json::Value>>(EARLIER).unwrap() {
        if event["name"] == "release" {
            let mut due = event.clone();
            (due["name"], due["ts"]) = ("deadline".into(), event["args"]["deadline_us"].take());
            events.extend([event, due]);
        } else if event["name"] != "deadline" {
            events.push(event);
        }
    }
    let saved: String =
        format!("\u{FEFF}{:#}", serde_json::Value::from(events)).replace('\n', "\r\n");
    assert_eq!(tasks(&profile("", &saved)), found);
}

#[test]
fn bad_files_and_margins_are_refused_with_the_cause() {
    let header: String = format!("[{}]", EARLIER.lines().nth(1).unwrap().trim_end_matches(','));
    for (input, cause) in [
        ("", "it is empty"),
        (&EARLIER[..EARLIER.len() / 2], "cut off at line"),
        (EARLIER.trim_end().trim_end_matches(']'), "cut off at line"),
        (&EARLIER.replace("\"dur\":", "\"dur\"?"), "damaged"),
        ("processors = 2", "not a timeline"),
        ("[]", "not a timeline"),
        (r#"{"traceEvents": []}"#, "not a timeline"),
        (r#"[{"ph": "X", "name": "paint", "pid": 1, "ts": 0, "dur": 1}]"#, "not a timeline"),
        (&header, "nothing to model"),
    ] {
        let ran: Ran = presync("profile -", input);
        assert!(
            ran.status == 2 && ran.out.is_empty() && ran.error.contains(cause),
            "{cause}: {}",
            ran.error
        );
    }
    // As the error advises.
    let (kept, _) = EARLIER[..EARLIER.len() / 2].rsplit_once('\n').unwrap();
    assert_eq!(presync("profile -", format!("{kept}\n{{}}]")).status, 0);
    for margin in ["0.2", "NaN", "20%"] {
        let ran: Ran = presync(&format!("profile - --margin {margin}"), EARLIER);
        assert!(ran.status == 2 && ran.error.contains("such as 1.2"), "{}", ran.error);
    }
    let absent: Ran = presync("profile absent.json", "");
    assert!(absent.status == 2 && absent.error.contains("absent.json"));
}
