//! Prints a command's JSON facts as indented text, so that a person and a program are told the
//! same.

use std::io;

use serde_json::Value;

pub fn print(facts: &Value) -> io::Result<()> {
    members(facts, 0)
}

fn members(parent: &Value, indent: usize) -> io::Result<()> {
    match parent {
        Value::Object(fields) => {
            fields.iter().try_for_each(|(name, value)| member(name, value, indent))
        }
        Value::Array(items) => (1..)
            .zip(items)
            .try_for_each(|(n, item): (u64, _)| member(&n.to_string(), item, indent)),
        _ => Ok(()),
    }
}

fn member(name: &str, value: &Value, indent: usize) -> io::Result<()> {
    let text = match value {
        Value::Null => " none".into(),
        Value::Bool(is_so) => if *is_so { " yes" } else { " no" }.into(),
        Value::Number(number) => format!(" {number}"),
        Value::String(text) if !text.is_empty() => format!(" {text}"),
        _ => String::new(),
    };
    crate::report!("{:indent$}{name}:{text}", "")?;
    members(value, indent + 2)
}
