//! Reads a test file, and reports every mistake in it.

mod step;
mod values;

use std::path::{Path, PathBuf};

use self::values::{items, scalars};
use super::{
    schema::{FILE, TEST},
    suite::{Action, DEFAULT_START, Suite, Test},
};
use crate::{
    model::Micros,
    rules::{File, MAX_FILE_BYTES, YAML_BOUNDS},
    server::cli::offline::LATEST_TIME,
    server::{
        cli::envoy_files::EnvoyFiles,
        settings::{self, Variables},
    },
    yaml::{
        self, Diagnostic, Diagnostics, Field, MappingFields, Origin, Place, Reader, Yaml,
        suggestion,
    },
};

const NO_KEY_OPTIONS: MappingFields = MappingFields {
    name: "",
    fields: &[],
};
const OVERLAY: &str = "RULES_OVERLAY";

pub(super) fn read(file: &File) -> Result<Suite, Vec<Diagnostic>> {
    let fail =
        |place: &Place, message: &dyn std::fmt::Display| vec![Diagnostic::new(place, message)];
    let (origin, whole) = (Origin::whole(&file.name), Place::whole(file.name.as_str()));
    let text = file.text(MAX_FILE_BYTES).map_err(|mistake| vec![mistake])?;
    let mut documents =
        yaml::parse(&text, YAML_BOUNDS).map_err(|it| fail(&origin.place(it.at), &it.problem))?;
    documents.retain(|it| !it.is_null());
    let document = match &documents[..] {
        [only] => only,
        [] => return Err(fail(&whole, &"the file holds no test")),
        [_, second, ..] => {
            return Err(fail(
                &origin.place(second.at),
                &"a test file holds one document; move this to a file of its own",
            ));
        }
    };

    let mut diagnostics = Diagnostics::default();
    let folder = Path::new(&file.name).parent().unwrap_or(Path::new(""));
    // A repeated field would drop a step or an expectation.
    let mut reader = Reader::new(&origin, &NO_KEY_OPTIONS, &mut diagnostics).refusing_repeats();
    let suite = suite(&mut reader, document, folder);
    let findings = diagnostics.into_findings();
    let mistakes = [findings.errors, findings.warnings].concat();
    suite.filter(|_| mistakes.is_empty()).ok_or(mistakes)
}

fn suite<'y>(reader: &mut Reader, node: &'y Yaml<'y>, folder: &Path) -> Option<Suite> {
    let fields = reader.mapping(node, &FILE, &[])?;
    let mut paths = |name| -> Vec<PathBuf> {
        scalars(reader, fields.get(name))
            .iter()
            .map(|it| folder.join(it))
            .collect()
    };
    let (rules, envoy) = (paths("rules"), paths("envoy"));
    if rules.is_empty() && !fields.is_misspelt("rules") {
        reader.error(node, "`rules` is missing or empty");
    }
    let mut variables = fields
        .get("env")
        .map(|it| variables(reader, it))
        .unwrap_or_default();
    let overlay = fields
        .get("overlay")
        .and_then(|it| reader.text(it))
        .map(String::from);
    if let Some(overlay) = overlay.or_else(|| variables.remove(OVERLAY)) {
        variables.insert(OVERLAY.into(), folder.join(overlay).display().to_string());
    }
    let envoy_version = fields
        .get("envoy_version")
        .and_then(|it| values::parsed(reader, it, "a version of Envoy, such as 1.39"));
    let has_envoy = !envoy.is_empty() || fields.is_misspelt("envoy");
    let tests = items(reader, node, &fields, "tests").iter();
    Some(Suite {
        place: reader.place(fields.get("rules").map_or(node, |it| it.value)),
        rules,
        variables,
        envoy: EnvoyFiles {
            envoy,
            envoy_version,
        },
        tests: tests.filter_map(|it| test(reader, it, has_envoy)).collect(),
    })
}

fn variables(reader: &mut Reader, field: Field) -> Variables {
    let known = settings::names();
    let mut variables = Variables::new();
    for (name, value) in values::pairs(reader, field) {
        if !known.iter().any(|it| it == name) {
            let advice = suggestion(name, known.iter().map(String::as_str));
            reader.error(
                value.value,
                format!("the server has no variable `{name}`{advice}"),
            );
        }
        variables.insert(name.into(), reader.text(value).unwrap_or_default().into());
    }
    variables
}

fn test<'y>(reader: &mut Reader, node: &'y Yaml<'y>, has_envoy: bool) -> Option<Test> {
    let fields = reader.mapping(node, &TEST, &[])?;
    let name = reader.required(node, &fields, "name").unwrap_or_default();
    let start = fields.get("start").and_then(|it| start(reader, it));
    let steps = items(reader, node, &fields, "steps").iter();
    let steps = Vec::from_iter(steps.map(|it| step::step(reader, it, has_envoy)));
    let steps: Vec<_> = steps.into_iter().collect::<Option<_>>()?;
    let expects = steps
        .iter()
        .any(|it| matches!(&it.action, Action::Send(sending) if sending.expectation.is_some()));
    if !expects && !steps.is_empty() {
        reader.error(
            node,
            "this test expects nothing, so it cannot fail; give a step an `expect`",
        );
    }
    Some(Test {
        place: reader.place(node),
        name: name.into(),
        start: start.unwrap_or(DEFAULT_START),
        steps,
    })
}

fn start(reader: &mut Reader, field: Field) -> Option<Micros> {
    let wanted = "a time from 1970 to 2199 with its offset, such as 2027-01-31T23:00:00Z";
    let time: jiff::Timestamp = values::parsed(reader, field, wanted)?;
    let micros = Micros::try_from(time.as_microsecond())
        .ok()
        .filter(|it| *it < LATEST_TIME);
    if micros.is_none() {
        reader.expected(field, wanted);
    }
    micros
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutated, seeded};

    const SAMPLE: &str = "
rules: [a, b]
envoy: c
envoy_version: 1.39
tests:
  - name: a
    start: 2027-01-31T23:00:00Z
    steps:
      - {domain: d, descriptors: [k=v, {descriptor: k=w, refund: 2}], limit: {unit: day, requests_per_unit: 1}}
      - wait: 1h30m
      - request: &r {path: /a?b=1, headers: {x: [1, y]}, address: '::1', via: 80}
        metadata: {a: {b: [1]}}
        response: {status: 401, after: 1s}
        expect: {allowed: 1, retry_after: 0, sends: ['', k=v]}";

    fn read_bytes(bytes: Vec<u8>) -> Result<Suite, Vec<Diagnostic>> {
        let name = "test.yaml".into();
        read(&File { name, bytes })
    }

    #[test]
    fn a_repeated_field_is_a_mistake() {
        let mistakes = read_bytes(format!("{SAMPLE}\nenvoy: d").into())
            .err()
            .unwrap();
        assert_eq!(
            Vec::from_iter(mistakes.iter().map(ToString::to_string)),
            ["test.yaml:15:1: `envoy` is repeated; state it once"]
        );
    }

    #[test]
    fn fuzz_a_test_file_has_tests_or_says_why_not() {
        assert_eq!(read_bytes(SAMPLE.into()).err(), None);
        proptest!(seeded(2_000), |(bytes in mutated(&[SAMPLE.as_bytes()]))| {
            match read_bytes(bytes) {
                Ok(suite) => prop_assert!(!suite.tests.is_empty()),
                Err(mistakes) => prop_assert!(!mistakes.is_empty()),
            }
        });
    }
}
