//! With the `dpdk` feature: compiles the shim and binds it. Without it: nothing.

fn main() {
    println!("cargo::rerun-if-changed=shim");
    #[cfg(feature = "dpdk")]
    if let Err(error) = dpdk::build() {
        println!("cargo::error={error}");
    }
}

#[cfg(feature = "dpdk")]
mod dpdk {
    use std::error::Error;
    use std::path::Path;

    pub fn build() -> Result<(), Box<dyn Error>> {
        let dpdk = pkg_config::Config::new()
            .atleast_version("22.11")
            .cargo_metadata(false)
            .probe("libdpdk")
            .map_err(|_| "DPDK 22.11 or later is not installed; run 'apt install libdpdk-dev libclang-dev pkg-config'")?;

        let mut shim = cc::Build::new();
        if std::env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64" {
            // DPDK's own baseline, which its inline functions assume.
            shim.flag("-msse4.2");
        }
        shim.files(["shim/eal.c", "shim/port.c", "shim/burst.c", "shim/flow.c"])
            .includes(&dpdk.include_paths)
            .flags(["-include", "rte_config.h"])
            .define("_GNU_SOURCE", None)
            .opt_level(3)
            .try_compile("holdfast_dpdk_shim")?;
        for path in &dpdk.link_paths {
            println!("cargo::rustc-link-search=native={}", path.display());
        }
        // EAL loads the drivers at run time.
        for library in ["rte_ethdev", "rte_mbuf", "rte_mempool", "rte_eal"] {
            println!("cargo::rustc-link-lib={library}");
        }
        // Split from rte_eal in 23.11.
        if dpdk.libs.iter().any(|library| library == "rte_log") {
            println!("cargo::rustc-link-lib=rte_log");
        }

        bindgen::builder()
            .header("shim/shim.h")
            .allowlist_item("(hf|HF)_.*")
            .generate()?
            .write_to_file(Path::new(&std::env::var("OUT_DIR")?).join("bindings.rs"))?;
        Ok(())
    }
}
