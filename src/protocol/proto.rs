//! The messages generated from `proto/`.

// `proto/` keeps the released names, which other programs compile against. These are the usual terms.
pub(crate) use self::{Errand as DhtRequest, ErrandAnswer as DhtResponse, errand as dht_request};
pub(crate) use self::{Letter as Message, letter as message};
pub(crate) use self::{Note as Update, NoteKind as UpdateKind};
pub(crate) use self::{Parcel as Packet, ParcelHeader as PacketHeader};

include!(concat!(env!("OUT_DIR"), "/spores.rs"));

impl Verdict {
    /// The answer to a peer that offered a cell.
    pub(crate) fn to_frame(self) -> bytes::Bytes {
        prost::Message::encode_to_vec(&RelayResponse { verdict: self.into() }).into()
    }
}
