//! Compiles the programs in `bpf/`, which the library embeds.

use std::env;
use std::error::Error;
use std::process::Command;

const REMEDY: &str = "install clang and libbpf's headers (Debian: apt install clang libbpf-dev), \
                      or name another clang in CLANG";

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    if let Err(error) = ["xdp", "backing"].into_iter().try_for_each(compile) {
        println!("cargo::error={error}; {REMEDY}");
    }
}

fn compile(name: &str) -> Result<(), Box<dyn Error>> {
    let clang = env::var("CLANG").unwrap_or("clang".into());
    let target = match env::var("CARGO_CFG_TARGET_ENDIAN")?.as_str() {
        "big" => "--target=bpfeb",
        _ => "--target=bpfel",
    };
    // Debian keeps <asm/types.h> there, and clang does not look in it for BPF.
    let architecture = env::var("CARGO_CFG_TARGET_ARCH")?;
    let headers = format!("/usr/include/{architecture}-linux-gnu");
    let output = Command::new(&clang)
        // The maps are described by BTF, which comes with `-g`. Version 2 runs on any kernel that
        // has AF_XDP, whatever this clang's default is.
        .args([target, "-mcpu=v2", "-O2", "-g", "-Wall"])
        .args(["-fdebug-compilation-dir=.", "-idirafter", &headers])
        .args(["-c", &format!("bpf/{name}.c"), "-o"])
        .arg(format!("{}/{name}.o", env::var("OUT_DIR")?))
        .output()
        .map_err(|error| format!("cannot run {clang}: {error}"))?;
    for line in String::from_utf8_lossy(&output.stderr).lines() {
        println!("cargo::warning={line}");
    }
    match output.status.success() {
        true => Ok(()),
        false => Err(format!("{clang} cannot compile bpf/{name}.c").into()),
    }
}
