//! Task sets with chains, in each command.

use serde_json::{Value, json};

use crate::presync;

fn brakes(deadline: &str) -> String {
    format!(
        r#"processors = 1
        tasks = [
            {{ name = "lidar", period = "100ms", wcet = "1ms" }},
            {{ name = "filter", after = "lidar", chain = "stop", deadline = "{deadline}", wcet = "2ms" }},
            {{ name = "brakes", after = "filter", wcet = "3ms" }},
        ]"#
    )
}

#[test]
fn every_command_judges_a_chain_from_its_origin_to_its_end() {
    let set = brakes("100ms");
    let simulated = presync("simulate - --until 300 --json", &set).json();
    assert_eq!(simulated["summary"]["chains"][0]["latency"]["max"], 6);
    let proved = presync("analyze - --json", &set).json();
    assert!(proved["chains"][0]["latency"].as_f64().unwrap() >= 6.0, "{proved}");
    let chain: Value = presync("run - --for 300 --json", &set).json()["chains"][0].take();
    assert_eq!(json!([chain["chain"], chain["predicted"]["latency"]["max"]]), json!(["stop", 6]));
    assert!(chain["latency"]["max"].as_f64().unwrap() >= 6.0, "{chain}");

    for command in ["simulate - --until 300", "analyze -", "run - --for 300"] {
        let ran = presync(command, brakes("5ms"));
        assert!(ran.status == 1 && ran.out.contains("\nstop "), "{}{}", ran.out, ran.error);
    }
}

#[test]
fn autoware_is_proved_and_its_simulation_keeps_to_the_bounds() {
    let proved = presync("analyze autoware.toml --json", "").json();
    let simulated = presync("simulate autoware.toml --json", "").json();
    let [bounds, chains] =
        [&proved["chains"], &simulated["summary"]["chains"]].map(|all| all.as_array().unwrap());
    assert!(proved["schedulable"] == true && bounds.len() == 4 && chains.len() == 4);
    for (bound, chain) in bounds.iter().zip(chains) {
        assert!(chain["latency"]["max"].as_f64().unwrap() <= bound["latency"].as_f64().unwrap());
    }
}
