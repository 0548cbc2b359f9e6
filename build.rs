//! Compiles `proto/` to Rust, and to the descriptor set that gRPC reflection serves.
//! It needs no protoc, and only the server needs it.

#[cfg(not(feature = "server"))]
fn main() {}

#[cfg(feature = "server")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    use std::{env, fs, path::PathBuf};

    use prost::Message;
    use protox::prost_reflect::prost_types::field_descriptor_proto::Type;

    println!("cargo::rerun-if-changed=proto");
    let mut descriptors = protox::compile(["envoy/service/ratelimit/v3/rls.proto"], ["proto"])?;
    descriptors
        .file
        .iter_mut()
        .for_each(|file| file.source_code_info = None);
    fs::write(
        PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"),
        descriptors.encode_to_vec(),
    )?;

    // Envoy puts a header's bytes in an entry as they came, UTF-8 or not.
    let messages = descriptors
        .file
        .iter_mut()
        .flat_map(|file| &mut file.message_type);
    let entries = messages
        .flat_map(|message| &mut message.nested_type)
        .filter(|nested| nested.name() == "Entry");
    entries
        .flat_map(|entry| &mut entry.field)
        .for_each(|field| field.set_type(Type::Bytes));
    prost_build::Config::new()
        .type_attribute("HeaderValue", "#[derive(serde::Serialize)]")
        .include_file("protocol.rs")
        .compile_fds(descriptors)?;
    Ok(())
}
