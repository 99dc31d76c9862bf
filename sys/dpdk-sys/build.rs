//! Binds the installed DPDK. Its burst functions are `static inline`, so bindgen writes C wrappers for them.

use std::{env, error::Error, path::PathBuf};

const FUNCTIONS: &[&str] = &[
    "tailcast_.*",
    "rte_eal_init",
    "rte_strerror",
    "rte_thread_register",
    "rte_dev_dma_(map|unmap)",
    "rte_extmem_(register|unregister)",
    "rte_eth_dev_(adjust_nb_rx_tx_desc|callback_register|configure|info_get|reset|set_mtu|socket_id|start|stop)",
    "rte_eth_dev_(rss_hash_update|rss_reta_update|set_mc_addr_list|vlan_filter)",
    "rte_eth_(allmulticast_enable|find_next|macaddr_get|stats_get)",
    "rte_eth_[rt]x_(burst|queue_setup)",
    "rte_pktmbuf_(alloc|free_bulk|pool_create)",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=wrapper.h");
    let dpdk = pkg_config::Config::new().atleast_version("22.11").probe("libdpdk").map_err(|error| {
        format!("DPDK 22.11 or later was not found. Run scripts/setup, or build with --no-default-features. {error}")
    })?;
    let mut flags: Vec<String> =
        dpdk.include_paths.iter().map(|path| format!("-I{}", path.display())).collect();
    flags.extend(["-include".into(), "rte_config.h".into()]);
    if env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64" {
        // The oldest CPU that DPDK supports, so that the binary runs on older machines than it was built on.
        flags.push("-march=corei7".into());
    }

    let out = PathBuf::from(env::var("OUT_DIR")?);
    let header = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("wrapper.h");
    bindgen::builder()
        .header(header.to_string_lossy())
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_var("RTE_PKTMBUF_HEADROOM|RTE_MAX_ETHPORTS|TAILCAST_.*")
        .opaque_type("rte_mbuf|rte_mempool")
        .derive_default(true)
        .generate_comments(false)
        .wrap_static_fns(true)
        .wrap_static_fns_path(out.join("inline"))
        .generate()?
        .write_to_file(out.join("bindings.rs"))?;

    let mut wrappers = cc::Build::new();
    for flag in &flags {
        wrappers.flag(flag);
    }
    wrappers.file(out.join("inline.c")).opt_level(3).warnings(false).try_compile("dpdk_inline")?;
    Ok(())
}
