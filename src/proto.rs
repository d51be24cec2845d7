//! The messages generated from `proto/`.

include!(concat!(env!("OUT_DIR"), "/spores.rs"));
