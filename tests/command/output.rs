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
    assert!(
        joins.status == 1 && joins.out.contains("Not proved: task \"J1\" joins"),
        "{}",
        joins.out
    );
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
