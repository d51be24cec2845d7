//! Compiles `proto/` with a pure-Rust parser, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = [
        "census.proto",
        "links.proto",
        "nearby.proto",
        "onion.proto",
        "sampling.proto",
        "squad.proto",
        "store.proto",
        "transfer.proto",
    ];
    prost_build::Config::new()
        // Only an earlier format has these, and other programs may compile against them.
        .type_attribute(".spores.PoolRecord", "#[allow(dead_code)]")
        .type_attribute(".spores.NamesRecord", "#[allow(dead_code)]")
        // Large fields share their frame's buffer instead of being copied out of it.
        .bytes([
            ".spores.RelayRequest.cell",
            ".spores.CensusResponse.list",
            ".spores.SignedList.body",
            ".spores.SeatRecord.list",
            ".spores.Parcel",
            ".spores.ParcelHeader.tail",
            ".spores.ChannelRecord.their_tail",
            ".spores.Handover.parcel",
            ".spores.Deposit.parcel",
            ".spores.Piece.data",
            ".spores.Manifest",
            ".spores.Entry",
            ".spores.ErrandAnswer",
            ".spores.Links",
            ".spores.RecordBatch",
            ".spores.ArchiveRecord.record",
            ".spores.PublicationRecord.record",
        ])
        .compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
