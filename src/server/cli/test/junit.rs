//! Writes results in the XML that CI systems read.

use std::io;

use quick_xml::{
    Writer,
    events::{BytesDecl, BytesText, Event},
};

use super::report::{Report, TestResult};
use crate::{model::text::on_one_line, yaml::Diagnostic};

type Xml = Writer<Vec<u8>>;

pub(super) fn write(report: &Report) -> io::Result<Vec<u8>> {
    let mut xml = Writer::new_with_indent(Vec::new(), ' ', 2);
    xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    let broken = Vec::from_iter(
        report
            .errors
            .chunk_by(|one, next| one.place.file == next.place.file),
    );
    let totals = counts(
        report.tests.len() + broken.len(),
        report.failed,
        broken.len(),
    );
    element(&mut xml, "testsuites", "headgate", &totals, |xml| {
        for (file, tests) in report.files() {
            let failures = tests.iter().filter(|it| it.failure.is_some()).count();
            element(
                xml,
                "testsuite",
                file,
                &counts(tests.len(), failures, 0),
                |xml| tests.iter().try_for_each(|test| test_case(xml, test)),
            )?;
        }
        broken
            .iter()
            .try_for_each(|mistakes| broken_file(xml, mistakes))
    })?;
    let mut bytes = xml.into_inner();
    bytes.push(b'\n');
    Ok(bytes)
}

fn counts(tests: usize, failures: usize, errors: usize) -> [(&'static str, String); 3] {
    [("tests", tests), ("failures", failures), ("errors", errors)]
        .map(|(name, count)| (name, count.to_string()))
}

/// XML has no way to write a control character, or either of these two.
fn writable(text: &str) -> String {
    on_one_line(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

fn element(
    xml: &mut Xml,
    tag: &str,
    name: &str,
    attributes: &[(&str, String)],
    content: impl FnOnce(&mut Xml) -> io::Result<()>,
) -> io::Result<()> {
    let mut element = xml
        .create_element(tag)
        .with_attribute(("name", &*writable(name)));
    for (name, value) in attributes {
        element = element.with_attribute((*name, &*writable(value)));
    }
    element.write_inner_content(content).map(drop)
}

fn problem(xml: &mut Xml, tag: &str, lines: &[String]) -> io::Result<()> {
    let lines = Vec::from_iter(lines.iter().map(|it| writable(it)));
    let message = Vec::from_iter(lines.iter().take(2).map(|it| it.trim())).join(": ");
    let element = xml
        .create_element(tag)
        .with_attribute(("message", &*message));
    element
        .write_text_content(BytesText::new(&lines.join("\n")))
        .map(drop)
}

fn test_case(xml: &mut Xml, test: &TestResult) -> io::Result<()> {
    let file = &*test.place.file;
    let attributes = [
        ("classname", file.to_owned()),
        ("file", file.to_owned()),
        ("line", test.place.line.to_string()),
        ("time", format!("{:.3}", test.seconds)),
    ];
    element(xml, "testcase", &test.name, &attributes, |xml| {
        test.failure
            .iter()
            .try_for_each(|it| problem(xml, "failure", &it.lines()))
    })
}

fn broken_file(xml: &mut Xml, mistakes: &[Diagnostic]) -> io::Result<()> {
    let file = mistakes.first().map_or("", |it| &it.place.file);
    let lines = Vec::from_iter(mistakes.iter().map(ToString::to_string));
    element(xml, "testsuite", file, &counts(1, 0, 1), |xml| {
        let attributes = [("classname", file.to_owned())];
        element(xml, "testcase", "the file loads", &attributes, |xml| {
            problem(xml, "error", &lines)
        })
    })
}
