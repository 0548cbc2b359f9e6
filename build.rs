//! Compiles `proto/` to Rust, and to the descriptor set that gRPC reflection serves. It needs no protoc.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut descriptors = protox::compile(["envoy/service/ratelimit/v3/rls.proto"], ["proto"])?;
    descriptors.file.iter_mut().for_each(|file| file.source_code_info = None);
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    prost_build::Config::new().include_file("protocol.rs").compile_fds(descriptors)?;
    Ok(())
}
