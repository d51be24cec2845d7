//! Compiles `proto/` with a pure-Rust parser, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = [
        "links.proto",
        "nearby.proto",
        "onion.proto",
        "sampling.proto",
        "squad.proto",
        "store.proto",
        "transfer.proto",
    ];
    prost_build::Config::new()
        // Large fields share their frame's buffer instead of being copied out of it.
        .bytes([
            ".spores.RelayRequest.cell",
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
