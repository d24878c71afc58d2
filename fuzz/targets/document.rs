//! A repair document gives a short error, or says what a general JSON reader finds in it.

#![no_main]

use aic_language::Op;
use aic_language::document::{Document, Values, parse};
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match (parse(text, &|| {}), serde_json::from_str(text)) {
        (Ok(document), Ok(json)) => compare(&document, &json),
        // The general reader refuses deep nesting and huge numbers.
        (Ok(_), Err(_)) => {}
        (Err(error), _) => assert!(error.to_string().len() < 1000),
    }
});

fn compare(document: &Document, json: &Value) {
    assert_eq!(json["rule_set"], document.rule_set);
    assert_eq!(json["semantics"], document.semantics);
    assert_eq!(json["partial"] == true, document.partial);
    let actions = json["actions"].as_array().expect("an array");
    assert_eq!(actions.len(), document.actions.len());
    for (json, action) in actions.iter().zip(&document.actions) {
        assert_eq!(json["op"], action.op.name());
        assert_eq!(json["table"], action.table);
        assert_eq!(json["row"], object(&action.row));
        assert!(action.op != Op::Update || json["set"] == object(&action.set));
    }
}

fn object(values: &Values) -> Value {
    let read = |text| serde_json::from_str::<Value>(text).expect("a JSON value");
    values.iter().map(|(column, value)| (column.clone(), read(value.get()))).collect()
}
