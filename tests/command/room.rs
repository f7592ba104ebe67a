//! What `analyze` says of the room that is left, and of the change that is needed.

use serde_json::{Value, json};

use crate::presync;

fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<&str>>().join(" ")
}

#[test]
fn a_proved_set_is_told_its_room_rounded_down() {
    // All could grow by two thirds, and the first by four thirds.
    let set: &str = "name,C,T\na,3,10\nb,9,30";
    let text: String = words(&presync("analyze -", set).out);
    for part in ["a 3ms 4ms 133.3%", "b 9ms 12ms 133.3%", "together could grow by 66.6%."] {
        assert!(text.contains(part) && !text.contains("cut short"), "{text}");
    }
    let json: Value = presync("analyze - --json", set).json();
    assert_eq!(
        json!([json["room"], json["tasks"][1]["room"], json["change"], json["search_cut_short"]]),
        json!([0.666, 12, null, false])
    );
}

#[test]
fn a_set_without_a_proof_is_told_the_smallest_change() {
    let set = |deadline: u64| format!("name,C,T,D\na,3,100,{deadline}\nb,2,100,4");
    let ran = presync("analyze -", set(4));
    let advice: &str = r#"lengthen the deadline of task "a" from 4ms to 5ms."#;
    assert!(ran.status == 1 && ran.out.contains(advice), "{}", ran.out);
    assert_eq!(
        presync("analyze - --json", set(4)).json()["change"],
        json!({"kind": "deadline", "task": "a", "lock": null, "from": 4, "to": 5})
    );
    assert_eq!(presync("analyze -", set(5)).status, 0);
    assert!(presync("analyze table1.json", "").out.contains("No single change was found"));
}

#[test]
fn a_proof_that_needs_a_grid_says_so() {
    let set: &str = "C,T,D\n1,20,4\n1,20,5\n1,20,4\n10,20,11";
    let text: String = presync("analyze - --processors 2", set).out;
    assert!(text.contains("every release to fall on a multiple of 1ms"), "{text}");
    assert_eq!(presync("analyze - --processors 2 --json", set).json()["release_grid"], 1);
}

#[test]
fn a_set_that_was_read_by_a_guess_gets_no_advice() {
    let change = |set: &str| presync("analyze - --json", set).json()["change"].clone();
    assert!(change("C,T\n6,10\n6,10").is_object());
    assert!(change("C,T,critical region\n6,10,1\n6,10,1").is_null());
}

#[test]
fn the_largest_set_is_answered_with_bounded_work() {
    let task = |at: u64| {
        let section = |nth: u64| {
            let lock: String = format!("L{}", (at * 7 + nth * 13) % 512);
            [json!({"lock": lock}), json!({"run": "2us"}), json!({"unlock": lock})]
        };
        let steps: Vec<Value> = (0..5).flat_map(section).chain([json!({"run": "500us"})]).collect();
        json!({"period": 1000 + at, "steps": steps})
    };
    let set: Value = json!({"processors": 8, "tasks": (0..4096).map(task).collect::<Value>()});
    let json: Value = presync("analyze - --json", set.to_string()).json();
    assert!(json["schedulable"] == true && json["search_cut_short"] == true, "{}", json["reason"]);
    assert!(json["room"].as_f64().unwrap() > 1.0 && json["tasks"][4095]["room"].is_null());
}
