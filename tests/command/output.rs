//! What the three commands print and write.

use serde_json::{Value, json};

use crate::support::scratch;
use crate::{presync, presync_with};

#[test]
fn the_gantt_chart_shows_who_ran_held_and_waited() {
    let ran = presync("simulate inversion.json --protocol fifo", "");
    let high: Vec<&str> = ran
        .out
        .lines()
        .skip_while(|line| !line.starts_with("high"))
        .take(2)
        .map(|line| &line[8..])
        .collect();
    // Five columns to a tick.
    let expected = [format!("     {}=====", "w".repeat(60)), format!("     ^{:>25}", '!')];
    assert_eq!(
        (ran.status, high),
        (1, expected.iter().map(String::as_str).collect()),
        "{}",
        ran.out
    );
}

#[test]
fn the_charts_show_claims_and_tell_yielding_from_waiting() {
    let picture = scratch("claims").join("chart.svg");
    let ran =
        presync_with(&["simulate", "control-loop.json", "--svg", picture.to_str().unwrap()], "");
    for part in ["\nms       0 ", "\ncontrol  =#~~~~~~~~=#", "^] |      ^", "yyw======"] {
        assert!(ran.out.contains(part), "{part}: {}", ran.out);
    }
    let svg = std::fs::read_to_string(picture).unwrap();
    assert!(["horizon", "yields", ">time, ms<"].iter().all(|part| svg.contains(part)), "{svg}");
    let height = |element: &str, after: &str| -> f64 {
        let line = svg.lines().find(|line| line.contains(element)).unwrap();
        let rest = line.split_once(after).unwrap().1.split(['"', 'H']).next().unwrap();
        rest.rsplit(' ').next().unwrap().parse().unwrap()
    };
    assert!((height(">claims state<", " d=\"") - height(">control</text>", " y=\"")).abs() < 5.0);
}

#[test]
fn a_miss_is_found_and_shown_however_late_it_comes() {
    for (table, shown) in [
        ("C,T\n12s,20s\n15s,20s", "1 of 2 jobs missed"),
        ("offset,C,T\n20s,15,10", "the first miss: the job of t0 released at 20s"),
        ("offset,C,T,D\n0,2,10,3\n5,2,101,3", "the first miss: the job of t1 released at 510ms"),
    ] {
        let ran = presync("simulate -", table);
        assert!(ran.status == 1 && ran.out.contains(shown), "{}", ran.out);
        assert!(ran.out.lines().any(|line| line.starts_with(' ') && line.contains('!')));
    }
    let short = presync("simulate - --until 5", "C,T\n12s,20s");
    assert!(short.error.contains("too short"), "{}", short.error);
}

#[test]
fn a_deadlock_is_named_and_lasts() {
    let ran = presync("simulate opposite-order.json --protocol fifo", "");
    assert!(ran.out.contains("ab waits for B, which ba holds; ba waits for A, which ab holds"));
    assert!(ran.out.contains(&format!("={}\n", "w".repeat(55))), "{}", ran.out);
}

#[test]
fn analyze_says_not_schedulable_only_where_that_is_certain() {
    for (set, refuted, verdict) in [
        ("C,T\n51,101\n51,103", true, "Not schedulable: the utilisation is 1.0001, more than"),
        ("C,T\n15,10", true, "needs 15ms, longer than its deadline"),
        ("C,T,D\n2,10,3\n2,10,3", true, "due within 3ms of the start need 4ms"),
        ("offset,C,T,D\n0,2,10,3\n5,2,11,3", true, "Not schedulable: in simulation, the job of"),
        ("offset,C,T,D\n0,2,10,3\n5,2,10,3", false, "Not proved: "),
    ] {
        let ran = presync("analyze -", set);
        assert!(ran.status == 1 && ran.out.contains(verdict), "{}", ran.out);
        assert_eq!(presync("analyze - --json", set).json()["refuted"], refuted);
    }
}

#[cfg(unix)]
#[test]
fn an_interrupted_run_gives_its_results_and_closes_its_trace() {
    use std::process::{Command, Stdio};
    crate::support::watchdog();
    let trace = scratch("interrupted").join("trace.json");
    let set = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/tasksets/control-loop.json");
    let mut command = Command::new(env!("CARGO_BIN_EXE_presync"));
    command.args(["run", set, "--json", "--for", "24h", "--trace"]).arg(&trace);
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    crate::support::eventually(|| trace.metadata().is_ok_and(|file| file.len() > 50_000));
    Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap();
    let report: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    assert!(report["interrupted"] == true && report["tasks"][0]["jobs"].as_u64() > Some(0));
    serde_json::from_slice::<Vec<Value>>(&std::fs::read(trace).unwrap()).unwrap();
}

#[test]
fn names_stay_text() {
    let name = "<script>&\"\u{1B}[2J\u{202E}";
    let set = json!({"processors": 1, "tasks": [{"name": name, "deadline": 1, "steps": [{"lock": name}, {"run": 2}, {"unlock": name}]}]});
    let picture = scratch("names").join("chart.svg");
    let ran = presync_with(
        &["simulate", "-", "--compare", "--svg", picture.to_str().unwrap()],
        set.to_string(),
    );
    let svg = std::fs::read_to_string(picture).unwrap();
    assert!(svg.contains("&lt;script&gt;&amp;&quot;") && !svg.contains("<script"));
    for text in [svg, ran.out, presync("analyze -", set.to_string()).out] {
        assert!(text.contains("script") && !text.contains(['\u{1B}', '\u{202E}']), "{text}");
    }
}

#[test]
fn times_between_ticks_are_fractions() {
    let result = presync(
        "simulate - --json",
        r#"{"processors": 1, "tasks": [{"wcet": "250us", "deadline": 1}]}"#,
    )
    .json();
    assert_eq!(
        result["jobs"],
        json!([{"task": "t0", "release": 0, "deadline": 1, "finish": 0.25, "waited": 0}])
    );
}

#[test]
fn analyze_gives_bounds_or_a_reason() {
    let proved = presync("analyze pipeline.toml --json", "");
    assert_eq!(
        (proved.status, &proved.json()["schedulable"], &proved.json()["tests"]["qpa"]),
        (0, &json!(true), &Value::Null)
    );
    assert!(proved.json()["tasks"][0]["response"].as_u64().unwrap() <= 30);
    assert_eq!(presync("analyze pipeline.toml --overhead 1ms", "").status, 1);
    let with = |flag| presync(&format!("analyze {flag} pipeline.toml --json"), "").out;
    assert_eq!(with("--order-lag"), with("--overhead 400us"));
    assert_eq!(with("--order-lag=10us"), with("--overhead 20us"));
    let joins = presync("analyze table1.json", "");
    assert!(joins.status == 1 && joins.out.contains("task \"J1\" joins"), "{}", joins.out);
}

#[test]
fn run_measures_on_both_runtimes() {
    let set = |deadline: &str| {
        json!({"processors": 2, "tasks": [
            {"name": "a", "deadline": deadline, "announce": true, "steps": [{"lock": "L"}, {"run": 2}, {"unlock": "L"}]},
            {"name": "b", "deadline": "100s", "steps": [{"join": "a"}, {"sleep": 1}]}]})
    };
    for runtime in ["presync", "tokio"] {
        for (deadline, misses) in [("100s", 0), ("1ms", 1)] {
            let ran = presync(
                &format!("run - --json --for 100s --runtime {runtime}"),
                set(deadline).to_string(),
            );
            let task = &ran.json()["tasks"][0];
            assert_eq!(
                (ran.status, &task["jobs"], &task["misses"]),
                (misses, &json!(1), &json!(misses))
            );
            assert!(
                task["response"]["max"].as_f64().unwrap() >= 2.0
                    && task["predicted"]["response"]["max"] == 2
            );
        }
    }
    let trace = scratch("run").join("trace.json");
    presync_with(
        &["run", "-", "--for", "100s", "--trace", trace.to_str().unwrap()],
        set("1ms").to_string(),
    );
    let events: Vec<Value> = serde_json::from_slice(&std::fs::read(trace).unwrap()).unwrap();
    assert!(events.iter().any(|event| event["name"] == "miss"));
}

fn row<'a>(out: &'a str, task: &str) -> Vec<&'a str> {
    out.lines().rfind(|line| line.starts_with(task)).unwrap().split_whitespace().collect()
}

#[test]
fn times_in_text_have_units_and_bounds_round_to_the_safe_side() {
    for (times, cells) in
        [("9270ns,45us", ["9.27us", "45us"]), ("1000001ns,2999999ns", ["1.001ms", "2.999ms"])]
    {
        let table = format!("name,C,T\nadc,{times}");
        let (analysed, simulated) = (presync("analyze -", &table), presync("simulate -", &table));
        // The table of room comes after the verdict.
        let analysed = row(analysed.out.split("Schedulable").next().unwrap(), "adc");
        assert_eq!([analysed[1], analysed[4]], cells);
        assert_eq!(row(&simulated.out, "adc")[4], cells[0]);
    }
    let set = r#"{"processors": 1, "tick": "100us", "tasks": [{"name": "adc", "wcet": 150, "period": 100}]}"#;
    let out = presync("analyze -", set).out;
    assert!(out.contains("needs 15ms") && row(&out, "adc")[1] == "15ms", "{out}");
    assert!(presync("simulate -", set).out.contains("\nms "));
}

#[test]
fn the_default_chart_shows_a_slow_task_beside_a_fast_one() {
    let picture = scratch("scales").join("chart.svg");
    let table = "name,O,C,T\npwm,0,9us,45us\nlog,30ms,20ms,100ms";
    let ran = presync_with(
        &["simulate", "-", "--until", "1s", "--svg", picture.to_str().unwrap()],
        table,
    );
    let log = ran.out.lines().find(|line| line.starts_with("log")).unwrap();
    assert!(log.contains("  ####") && ran.out.contains("shows 130ms of 1s"), "{}", ran.out);
    let svg = std::fs::read_to_string(picture).unwrap();
    assert!(svg.contains("<title>log: ") && svg.len() < 500_000, "{}", svg.len());
    let late = presync("simulate - --until 1s", "name,C,T,D\npwm,9us,45us,8us\nlog,1ms,100ms,");
    assert!(late.out.contains("the first miss: the job of pwm") && late.out.contains("\nus "));
}
