//! Takes the database of an open home and the name of a record, and prints that record in hex, if
//! it is there. It reads a copy, so the node may be running.

use std::error::Error;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");

fn main() -> Result<(), Box<dyn Error>> {
    let [_, path, name]: [String; 3] = Vec::from_iter(std::env::args())
        .try_into()
        .map_err(|_| "give a database and the name of a record")?;
    let copy = tempfile::NamedTempFile::new()?;
    std::fs::copy(path, &copy)?;
    let database = Database::open(&copy)?;
    let records = database.begin_read()?.open_table(RECORDS)?;
    if let Some(record) = records.get(name.as_str())? {
        println!("{}", data_encoding::HEXLOWER.encode(record.value()));
    }
    Ok(())
}
