//! The four formats, as people save them, and what bad files are told.

use crate::presync;

const TABLE: &str = "name,offset,wcet,deadline,period\nmötor,0,1,4,5\nlidar,2,6,20,25\n";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_form_of_one_set_reads_the_same() {
    let expected = presync("simulate - --json --until 50", TABLE).json();
    assert_eq!(
        expected["jobs"][10],
        serde_json::json!({"task": "lidar", "release": 2, "deadline": 22, "finish": 9, "waited": 0})
    );
    let json = r#"{"processors": 1, "comment": "x", "tasks": [{"name": "mötor", "wcet": "1000us", "deadline": 4.0, "period": "5"},
        {"name": "lidar", "offset": 2, "steps": [{"run": 6}], "deadline": "0.02s", "period": 25, "id": 4}]}"#;
    let toml = "# x\nprocessors = 1\n[[tasks]]\nname = 'mötor'\nwcet = 1\ndeadline = 4\nperiod = 5\n\
        [[tasks]]\nname = 'lidar'\noffset = 2\nwcet = 6\ndeadline = 20\nperiod = 25\n";
    let texts = [
        json.to_owned(),
        toml.to_owned(),
        TABLE.replace(',', ";"),
        TABLE.replace(',', "\t"),
        TABLE.replace(',', " , ").replace('\n', ",,\n,,,,\n\n"),
        format!("sep=,\nRobot tasks: name and period,,,,\n\n{TABLE}"),
        "PERIOD,\"Name\",Deadline,WCET (us),Offset\n5,mötor,4,1000,\n25,\"lidar\",20.0,6000,2"
            .to_owned(),
    ];
    for text in texts {
        let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let saved = [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&text, u16::to_le_bytes),
        ];
        for bytes in saved.into_iter().chain([text.clone().into_bytes()]) {
            assert_eq!(presync("simulate - --json --until 50", bytes).json(), expected, "{text}");
        }
    }
}

#[test]
fn tables_are_read_as_courses_and_papers_write_them() {
    let jobs = |text: &str| {
        let ran = presync("simulate - --json --until 24", text);
        (ran.json()["jobs"].clone(), ran.error)
    };
    let expected = jobs("name,wcet,period,deadline\nt0,1500us,8,6\nt1,3,20,20").0;
    for (text, remark) in [
        (
            "Task,BCET,WCET,Period,Deadline,Priority\nt0,1,1.5,8,6,1\nt1,1,3,20,20,2",
            "note: skipped `BCET`, `Priority`",
        ),
        (
            "Jitter,C,T,D,PE,colour\n0,1.5,8,6,0,red\n0,3,20,20,0,blue",
            "note: skipped `Jitter`, `PE`, `colour`",
        ),
        ("id;C_i;P_i;due\n7;1,5;8;6\n8;3;20;20", ""),
        ("execTimeMs,frequency_hz,rel_dl_ms\n1.5,125,6\n3,50,20", ""),
        ("```csv\nCPU time (s),T (s),D (s)\n1.5e-3,0.008,0.006\n0.003,0.02,0.02\n```\n", ""),
        ("# name, period, wcet\nC,T,D\n1.5,8,6\n3,20,20", ""),
        (
            "C,T,D\n1.5,8,6\n3,20,20\n\nTask,C,T,D,O\nx,1,2,2,0",
            ":5: warning: this table is not read",
        ),
        (
            "| C ($\\mu$s) | T (ms) | <b>D</b> (ms) |\n|-|-|-|\n| 1500 | 8 | 6 |\n| 3000 | 20 | 20 |",
            "",
        ),
        (
            "% C & T & O & D\n\\toprule \\textit{C} & {\\bf T} & $\\bm{D_i}$ \\\\\n1.5 & 8 & 6 \\\\ 3 & 20 & 20 \\\\ % 1 & 2 & 2",
            "",
        ),
        ("C T D\n1.5 8 6\n3 20 20", ""),
        (
            "$C_i$ & $T_i$ & $D_i$ \\\\ \\hline\n1.5 & 8 & 6 \\\\\n3 & $20\\,\\text{ms}$ & 20 \\\\",
            "",
        ),
        (r#"[{"C": 1.5, "T": 8, "D": 6}, {"T": "20ms", "C": 3}]"#, ""),
        (
            "# Tasks\n\n| Task | Period ($T_i$) | Execution time | Deadline |\n|---|--:|--:|--:|\n\
             | `t0` | 8 ms | 1.5 ms | 6 ms |\n| **t1** | 50 Hz | 3 ms | - |\n\nPins:\n\n| Pin | Use |\n",
            ":10: warning: this table is not read",
        ),
    ] {
        let (jobs, error) = jobs(text);
        assert_eq!(jobs, expected, "{text}");
        assert!(error.contains(remark) && error.is_empty() == remark.is_empty(), "{text}: {error}");
    }
}

#[test]
fn a_likely_slip_gets_a_warning() {
    let task = |lock| {
        format!(r#"{{"period": 9, "steps": [{{"lock": "{lock}"}}, {{"unlock": "{lock}"}}]}}"#)
    };
    for (text, warning) in [
        (
            "wcet (us),period (us),deadline\n300,900,500",
            "numbers under `deadline` are read as milliseconds",
        ),
        ("wcet,period,notes\n1,4,\"x\n9,10,y\"", "takes in the rows below"),
        ("C,T,D\n300us,1000us,200", "numbers under `D`"),
        ("C,T,Max latency\n3,10,2", "no column is a `deadline`"),
        ("C,C_hi,T\n3,6,10", "may be another wcet"),
        ("C,T,deadline kind,D\n3,10,hard,10", "may be another deadline"),
        ("All times in microseconds\nC,T\n3,10", "a unit is not read from a title"),
        ("m = 2\nC,T\n3,10", "use --processors"),
        ("a,3,4\nname,C,T\nb,3,10", "above the header"),
        ("name,C,T\n# b,3,10", "read as a task"),
        ("wcet (us),period (us)\n9.500,10000", "9.500 is read as a decimal"),
        (&format!("[{}, {}]", task("bus"), task("Bus")), r#""bus" and "Bus" are two locks"#),
    ] {
        let ran = presync("analyze -", text);
        assert!(ran.error.contains("warning: ") && ran.error.contains(warning), "{}", ran.error);
    }
}

#[test]
fn the_samples_in_the_help_are_proved() {
    let help = presync("--help", "").out;
    let (table, toml) = help
        .split_once("otherwise:")
        .unwrap()
        .1
        .split_once("Locks and sleeps need JSON or TOML:")
        .unwrap();
    for sample in [table, toml] {
        let ran = presync("analyze -", sample);
        assert_eq!((ran.status, &*ran.error), (0, ""), "{}", ran.out);
    }
}

#[test]
fn the_papers_lines_are_its_figure_5() {
    let expected = presync("simulate figure5.json --json", "").json();
    assert_eq!(presync("simulate figure5.txt --json", "").json(), expected);
    let typed = format!(
        "Figure 5\r\n\r\n{}",
        include_str!("../../examples/tasksets/figure5.txt")
            .to_lowercase()
            .replace(';', "; ")
            .replace('\n', ";\r\n")
    );
    assert_eq!(presync("simulate - --json", typed).json(), expected);
}

#[test]
fn bad_input_is_refused_with_its_place_and_cause() {
    let tasks = |tasks: &str| format!("{{\"processors\": 1, \"tasks\": [\n{tasks}]}}").into_bytes();
    let steps =
        |steps: &str| tasks(&format!(r#"{{"name": "a", "period": 9, "steps": [{steps}]}}"#));
    let nest = |step: &str, before: &str, after: &str| -> String {
        (0..499).map(|lock| format!(r#"{before}{{"{step}": "{lock}"}}{after}"#)).collect()
    };
    let cases: Vec<(Vec<u8>, &str)> = vec![
        (
            steps(r#"{"lock": "A"}"#),
            r#":2: task "a": step 1: unbalanced locks: "A" is never unlocked"#,
        ),
        (
            steps(r#"{"run": 1}, {"unlock": "A"}"#),
            r#"step 2: unbalanced locks: "A" is unlocked but not held"#,
        ),
        (steps(r#"{"lock": "A"}, {"lock": "A"}"#), "already held"),
        (steps(r#"{"join": "b"}"#), r#"joins "b", an unknown task"#),
        (steps(r#"{"join": "a"}"#), r#"circular join: "a" joins "a""#),
        (steps(r#"{"run": 1, "sleep": 1}"#), "step 1: give exactly one of"),
        (steps(r#"{"run": -1}"#), "it is negative"),
        (steps(r#"{"run": "3 weeks"}"#), "the units are"),
        (steps(r#"{"run": 18446744073709551615}"#), "ten years"),
        (tasks(r#"{"wcet": 1, "period": 0}"#), "the period is zero"),
        (tasks(r#"{"wcet": 1}"#), "needs a deadline or a period"),
        (tasks(r#"{"wcet": 1, "perod": 2}"#), ":2:19: unknown key `perod`: did you mean `period`?"),
        (tasks(r#"{"wcet": 1, "wcet": 2}"#), "given twice"),
        (
            tasks("{\"wcet\": 1, \"period\": 2},\n{\"name\": \"t0\", \"wcet\": 1, \"period\": 2}"),
            ":3: task \"t0\": duplicate name",
        ),
        (tasks(r#"{"wcet": "1ns", "period": "2ns"}"#), "jobs, and the limit is 5000000"),
        (tasks(&"{},".repeat(5000)), "limit of 4096 tasks"),
        (tasks(""), "no tasks"),
        (
            b"processors = 1\n[[tasks]]\nwcet = 1\ndedline = 2".into(),
            ":4: unknown key `dedline`: did you mean `deadline`?",
        ),
        (
            b"title\n\nname,wcet,period\n\na,1,\"1,000\"".into(),
            ":5: column `period`: \"1,000\" is not a time",
        ),
        (b"name,wcet,period\na,1,1.000".into(), "thousands or decimals"),
        (b"name,wcet,period\na,1,2,3".into(), "column 4, which has no heading"),
        (b"name,wcet,period\na,1,4\nb,2,8\nTotal,3,12".into(), ":4: \"Total\" looks like a row of"),
        (b"name,wcet,period,notes\na,1,4,\"x\nb,9,10,y".into(), ":2: the quote that opens cell 4"),
        (b"name,wcet,deadline,period\na,1,4".into(), ":2: the row has 3 cells under 4 headings"),
        (b"a,1,4\nb,2,8".into(), "has no header"),
        (b"name,T1,T2\nwcet,1,2\nperiod,4,8".into(), "transpose it"),
        (b"name,wcet,period\na,1,0".into(), "for a single job, leave it empty"),
        (b"name,wcet,period,dealine\na,2,8,1".into(), "did you mean `deadline`?"),
        (b"name,wcet,period,hard deadline\na,2,8,1".into(), "rename it if it is the `deadline`"),
        (b"C (%),T\n60,1000".into(), "a unit that does not suit"),
        (b"O,C,D,absolute deadline\n2,3,5,4".into(), "its absolute one gives 2ms"),
        (br#"[{"C": 3, "T": 4}, {"C": 3, "P": 6, "D": 9}]"#.into(), "`period` twice"),
        (b"C,T,unit\n1,2,us".into(), "give the unit in the heading"),
        (b"name,wcet,deadline,every\na,2,8,1".into(), "none is a period"),
        (
            b"wcte,perod,jitter\n2,8,1".into(),
            "`wcet`?; unknown column `perod`: did you mean `period`?; `jitter` is not all zero",
        ),
        (b"C,T,core\n2,8,0\n2,8,1".into(), "`core` puts the tasks in several groups"),
        (b"C,T,rate (Hz)\n2,8,50".into(), "its rate gives 20ms"),
        (br#"{"tasks": {"a": {"run": 1000}}}"#.into(), "rt-app"),
        (b"<simulation duration='1'/>".into(), "SimSo"),
        (
            steps(&format!("{}{{\"run\": 1}}{}", nest("lock", "", ","), nest("unlock", ",", ""))),
            "long nests",
        ),
        (b"name,wcet,priod".into(), "did you mean `period`?"),
        (b"name,wcet,period\nm\xF6tor,1,2".into(), ":2: byte 0xF6 is not UTF-8"),
        (
            b"p1:A=1;B=3;D=8\np2:A=1;B=3;D=8;R=2-7".into(),
            ":2: R=2-7 is not a range within the burst",
        ),
        (b" \n".into(), "empty"),
        (vec![b' '; 17 << 20], "limit of 16 MiB"),
    ];
    for (input, cause) in cases {
        let ran = presync("simulate -", input);
        assert!(
            ran.error.starts_with("presync: standard input") && ran.error.contains(cause),
            "{cause}: {}",
            ran.error
        );
        assert_eq!((ran.status, &*ran.out), (2, ""));
    }
    for (arguments, cause) in [
        ("analyze absent.json", "absent.json"),
        ("simulate table1.json --svg table1.json", "overwrite"),
    ] {
        let ran = presync(arguments, "");
        assert!(ran.status == 2 && ran.error.contains(cause), "{}", ran.error);
    }
}

#[test]
fn a_hold_that_fits_no_gap_starves_unless_the_set_has_a_patience() {
    let section =
        |length| format!(r#"[{{"lock": "state"}}, {{"run": {length}}}, {{"unlock": "state"}}]"#);
    let tasks = format!(
        r#""processors": 2, "horizon": 200, "tasks": [
        {{"name": "long", "offset": 5, "deadline": 1000, "steps": {}}},
        {{"period": 10, "deadline": 3, "announce": true, "tolerance": 1, "steps": {}}}]"#,
        section(15),
        section(1)
    );
    let patient = format!(r#"{{"patience": "30ms", {tasks}}}"#);
    let finish = |set: &str| presync("simulate - --json", set).json()["jobs"][0]["finish"].as_u64();
    assert_eq!([finish(&format!("{{{tasks}}}")), finish(&patient)], [None, Some(56)]);
    assert!(presync("analyze -", &patient).out.contains("have a patience"));
    assert!(presync("simulate -", patient.replace("30ms", "0ms")).error.contains("patience"));
}

fn assert_half_loaded(text: &str) {
    let ran = presync("analyze - --json", text);
    assert_eq!(ran.status, 0, "{text}: {}", ran.error);
    let utilisation: f64 = ran.json()["utilisation"].as_f64().unwrap();
    assert!((utilisation - 0.5).abs() < 1e-9, "{text}: {utilisation}");
}

fn assert_refused(text: &str, cause: &str) {
    let ran = presync("analyze -", text);
    assert!(ran.status == 2 && ran.error.contains(cause), "{text}: {}{}", ran.error, ran.out);
}

#[test]
fn a_subscript_is_never_taken_for_a_unit() {
    for heading in ["T_min", "Tmin", "period min", "periodMin", "$T_{min}$", "T<sub>min</sub>"] {
        assert_refused(
            &format!("Task,C (ms),{heading}\nirq,8,10\nctl,8,10"),
            "write `period (min)` for minutes, or else `period` with its unit",
        );
    }
    assert_refused("C,T,D_min\n8,10,5", "`deadline (min)`");
    assert_refused("C (ms),T_s\n8,10", "seconds or a subscript");
    for text in [
        "C (s),T (min)\n30,1",
        "C (s),period in min\n30,1",
        "C (min),T [min]\n1,2",
        "C,T\n150s,5min",
        "C,T_min\n5ms,10ms",
        "C_ms,T_s\n500,1",
        "C_min,C_max,T\n1,5,10",
        "C (min),C (max),T\n1,5,10",
    ] {
        assert_half_loaded(text);
    }
}

#[test]
fn no_proof_rests_on_what_is_skipped_and_could_change_the_verdict() {
    let assert_doubted = |text: &str, cause: &str| {
        let ran = presync("analyze -", text);
        assert!(ran.status == 1 && ran.error.contains(cause), "{text}: {}{}", ran.error, ran.out);
        assert!(ran.out.contains("would rest on a guess"), "{text}: {}", ran.out);
        assert_eq!(presync("simulate -", text).status, 0, "{text}");
    };
    for (text, cause) in [
        ("task,period,min interval,wcet,deadline\nisr,,4,3,4\nlog,100,,50,100", "another period"),
        ("task,wcet,period,critical region\npump,2,10,1\nvalve,5,20,4", "write locks"),
        (
            "task,wcet,period,deadline\nbutton,3,N/A,4\nlog,50,100,100",
            ":2: warning: task \"button\": \"N/A\"",
        ),
        ("C,T,D\n3,-,4", "how often"),
        ("type,C,T,D\nSporadic,3,,4", "how often"),
        ("C,T,Max latency\n3,10,2", "no column is a `deadline`"),
        ("C,T,max response\n3,10,2", "no column is a `deadline`"),
        ("C,C_hi,T\n3,6,10", "`C_hi` may be another wcet"),
        ("C,T,T_min (ms)\n3,10,2", "another period"),
        ("C,T,flash write\n3,10,2ms", "may hold times"),
        ("C,T,shared buffer\n3,10,log", "write locks"),
        ("C,T,preemptive\n3,10,no", "not all yes"),
        (
            r#"[{"C": 3, "T": 10, "guards": [{"of": "bus", "for": 2}]}]"#,
            "`guards` is skipped, and may hold times",
        ),
    ] {
        assert_doubted(text, cause);
    }
    for heading in [
        "xyz",
        "C_np",
        "IRQ latency",
        "chunk size",
        "context switch cost",
        "load time",
        "flash write (ms)",
        "latest finish",
    ] {
        for cell in ["2", "<2 ms", "0-2", "bus: 2"] {
            assert_doubted(&format!("C,T,D,{heading}\n3,10,10,{cell}"), "may hold times");
        }
    }
}

#[test]
fn what_cannot_change_the_verdict_is_skipped() {
    for (heading, cell) in [
        ("Stack (bytes)", "512"),
        ("RM priority", "1"),
        ("buffer", "4 KB"),
        ("purpose", "samples every 10 ms"),
        ("section", "chassis"),
        ("C/T", "0.5"),
        ("xyz", "0"),
        ("note: xyz", "2"),
        ("avg execution time (us)", "4000"),
        ("T_max", "20"),
        ("min interval", ""),
        ("measured response (ms)", "7"),
        ("deadline misses", "3"),
        ("preemptive", "yes"),
    ] {
        assert_half_loaded(&format!("C,T,D,{heading}\n5,10,10,{cell}"));
    }
    assert_half_loaded("C,min interval\n5,10");
    assert_half_loaded("C,T,D,type\n5,10,N/A,sporadic\n1,,50,\n1,-,50,one-shot");
}

#[test]
fn tasks_are_found_whatever_is_around_them() {
    let rows = "|---|---|---|\n| pump | 10 | 2 |\n| valve | 20 | 6 |";
    let table = format!("| Task | Period (ms) | WCET (ms) |\n{rows}");
    let behind =
        |mark: &str, text: &str| mark.to_owned() + &text.replace('\n', &format!("\n{mark}"));
    let list = r#"[{"name": "pump", "C": 2, "T": 10, "D": 10, "priority": 0},
        {"name": "valve", "C": 6, "T": 20, "D": 20, "priority": 1}]"#;
    let named = r#"{"pump": {"Period": 10, "WCET": 2}, "valve": {"Period": 20, "WCET": 6}}"#;
    let micros = named.replace("0,", "0000,").replace("2}", "2000}").replace("6}", "6000}");
    let expected = presync("analyze - --json", &table).json();
    for text in [
        format!("| | Period | WCET |\n{rows}"),
        format!("| # | Period | WCET |\n{rows}"),
        ",Period,WCET\npump,10,2\nvalve,20,6".into(),
        "       Period  WCET\npump   10      2\nvalve  20      6".into(),
        "   name  T  C\n0  pump  10  2\n1  valve  20  6".into(),
        behind("> ", &table),
        behind("/// ", &table),
        behind(" * ", &table),
        format!("She wrote:\n\n{}\n\nIs it right?", behind("> > ", &table)),
        behind(">", "name,T,C\npump,10,2\nvalve,20,6"),
        behind("> ", &format!("```json\n{list}\n```")),
        format!(r#"{{"duration": 40, "tasks": {list}}}"#),
        format!(r#"{{"processors": 1, "tasks": {list}}}"#),
        format!(r#"{{"meta": {{"version": 2, "author": "x"}}, "system": {{"taskSet": {list}}}}}"#),
        named.into(),
        format!(r#"{{"name": "plant", "tasks": {named}}}"#),
        format!(r#"{{"time_unit": "us", "tasks": {micros}}}"#),
    ] {
        assert_half_loaded(&text);
        assert_eq!(presync("analyze - --json", &text).json(), expected, "{text}");
    }
    let beside = |setting: &str| format!(r#"{{{setting}, "tasks": {list}}}"#);
    let summary =
        &presync("simulate - --json", beside(r#""cores": 3, "horizon": 40"#)).json()["summary"];
    assert_eq!([&summary["processors"], &summary["jobs"]], [3, 6]);
    for (text, cause) in [
        (beside(r#""overhead": 1"#), "`overhead` is not read"),
        (beside(r#""tick": "1s""#), "`tick` is not read"),
        (beside(r#""resources": {"bus": ["pump", "valve"]}"#), "`resources` is not read"),
        (beside(&format!(r#""sporadic": {named}"#)), "a second group of tasks"),
        (named.replace(r#""valve": {"Period": 20, "#, "\n\"valve\": {"), ":2: task \"valve\""),
        (r#"{"tasks": {"a": {"run": 1000, "period": 9000}}}"#.into(), "rt-app"),
    ] {
        assert_refused(&text, cause);
    }
}
