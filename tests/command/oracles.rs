//! Agreement with the reference model, with SimSo and with SchedCAT.

use serde_json::{Value, json};

use crate::{finishes, presync};

fn each_line(text: &str, count: usize, check: impl Fn(&str, Value)) {
    assert_eq!(text.lines().count(), count);
    text.lines().for_each(|line| check(line, serde_json::from_str(line).unwrap()));
}

/// Third-party results, which are not ours to ship.
fn outside(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../shared/oracles/{name}", env!("CARGO_MANIFEST_DIR")))
        .unwrap()
}

#[test]
fn the_worked_cases() {
    for (file, fifo, inherit, ours) in [
        ("table1", json!([12, 9, 10]), json!([6, 10, 4]), json!([6, 10, 4])),
        ("fit-or-yield", json!([13, 9, 11]), json!([11, 9, 13]), json!([6, 14, 3])),
        ("opposite-order", json!([null, null]), json!([null, null]), json!([3, 6])),
    ] {
        let result = presync(&format!("simulate {file}.json --compare --json"), "").json();
        assert_eq!(
            ["fifo", "inherit", "presync"].map(|protocol| json!(finishes(&result[protocol], None))),
            [fifo, inherit, ours]
        );
        assert_eq!(result["fifo"]["deadlock"], file == "opposite-order");
    }
    for (protocol, high, misses) in [("fifo", 14, 3), ("inherit", 4, 3), ("presync", 4, 0)] {
        let run =
            |file: &str| presync(&format!("simulate {file}.json --json --protocol {protocol}"), "");
        assert_eq!(finishes(&run("inversion").json(), Some("high")), [high]);
        let control = run("control-loop");
        assert_eq!(
            (&control.json()["summary"]["misses"], control.status),
            (&json!(misses), i32::from(misses > 0))
        );
    }
    assert_eq!(presync("simulate chained-blocking.json --json", "").json()["jobs"][2]["waited"], 5);
    assert_eq!(presync("simulate inherited-tie.json --json", "").json()["deadlock"], false);
}

#[test]
fn the_reference_model() {
    each_line(include_str!("../data/protocol.jsonl"), 200, |line, set| {
        let result = presync("simulate - --compare --json", line).json();
        for (protocol, tasks) in set["finish"].as_object().unwrap() {
            for (task, finish) in tasks.as_object().unwrap() {
                assert_eq!(
                    finishes(&result[protocol], Some(task)),
                    std::slice::from_ref(finish),
                    "{protocol}, {task} in {line}"
                );
            }
        }
    });
}

#[test]
#[ignore = "needs ../shared/oracles"]
fn simso() {
    each_line(&outside("simso.jsonl"), 100, |line, set| {
        let result = presync("simulate - --json", line).json();
        for (task, expected) in set["finish"].as_object().unwrap() {
            let finished: Value =
                finishes(&result, Some(task)).into_iter().filter(Value::is_number).collect();
            assert_eq!(&finished, expected, "{task} in {line}");
        }
    });
}

#[test]
#[ignore = "needs ../shared/oracles"]
fn schedcat() {
    each_line(&outside("schedcat.jsonl"), 500, |line, set| {
        // Each has a thread, and so a watchdog, of its own: with the search for room they are slow in all.
        let analyze = || presync("analyze - --json", line).json();
        let result: Value = std::thread::scope(|scope| scope.spawn(analyze).join().unwrap());
        for (test, answer) in result["tests"].as_object().unwrap() {
            assert_eq!(answer, &set["verdicts"][test], "{test} in {line}");
        }
    });
}
