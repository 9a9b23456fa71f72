//! Finds the system's DPDK, compiles the C shim against it and generates the bindings.

use std::{env, error::Error, path::PathBuf, process::ExitCode};

const INSTALL: &str = "sudo apt-get install libdpdk-dev libclang-dev pkg-config gcc";

/// The drivers are plug-ins that the EAL loads itself.
const LIBRARIES: [&str; 5] = ["rte_ethdev", "rte_mbuf", "rte_mempool", "rte_timer", "rte_eal"];

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("{cause}\n\nTwolane needs DPDK 22.11 or later, and libclang.");
            eprintln!("On Debian or Ubuntu, install them with:\n\n    {INSTALL}\n");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=shim");
    let dpdk = pkg_config::Config::new()
        .atleast_version("22.11")
        .cargo_metadata(false)
        .env_metadata(true)
        .probe("libdpdk")?;

    // DPDK's headers need SSE4.2, which is also the least that Debian's build runs on.
    let mut flags: Vec<String> = vec!["-include".into(), "rte_config.h".into()];
    if env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64" {
        // From 23.11 on, its headers also want the RTM intrinsics, though we call none.
        flags.extend(["-march=corei7".into(), "-mrtm".into()]);
    }
    for path in &dpdk.include_paths {
        flags.push(format!("-isystem{}", path.display()));
    }

    cc::Build::new()
        .files(["shim/shim.c", "shim/port.c", "shim/bursts.c"])
        .flags(&flags)
        .opt_level(3)
        .try_compile("twolane_shim")?;
    // An archive of its own, so that a program which does not call it links none of it.
    if cfg!(feature = "sched") {
        cc::Build::new()
            .file("shim/sched.c")
            .flags(&flags)
            .opt_level(3)
            .try_compile("twolane_sched")?;
        println!("cargo::rustc-link-lib=dylib=rte_sched");
    }
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    for library in LIBRARIES {
        println!("cargo::rustc-link-lib=dylib={library}");
    }
    // Logging has its own library from 23.11 on.
    if dpdk.libs.iter().any(|library| library == "rte_log") {
        println!("cargo::rustc-link-lib=dylib=rte_log");
    }

    let builder = bindgen::builder()
        .header("shim/shim.h")
        .clang_args(&flags)
        .allowlist_item("tl_.*|TL_.*")
        .allowlist_function("rte_(version|strerror|thread_register|thread_unregister)")
        .allowlist_function("rte_(dev_probe|mempool_avail_count)")
        .opaque_type("rte_.*")
        .no_copy("rte_.*")
        .derive_default(true)
        .layout_tests(false)
        .generate_comments(false)
        .prepend_enum_name(false);
    // bindgen panics when libclang is missing.
    let bindings = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| builder.generate()))
        .map_err(|_| "bindgen could not run")??;
    bindings.write_to_file(PathBuf::from(env::var("OUT_DIR")?).join("ffi.rs"))?;
    Ok(())
}
