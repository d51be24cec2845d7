//! Reading a QR code from a picture. The browser decodes the picture, so no image format is parsed here.

use axum::body::Bytes;
use rqrr::PreparedImage;
use tokio::sync::oneshot;

use crate::daemon::system;
use crate::protocol::error::{Error, ErrorKind, Result};

const MAX_SIDE: usize = 2048;
pub(super) const MAX_UPLOAD: usize = 2 + MAX_SIDE * MAX_SIDE;

/// The upload is the width, in two bytes, and then a byte of grey for each pixel.
pub(super) async fn read(upload: Bytes) -> Result<String> {
    let (reply, text) = oneshot::channel();
    system::spawn("scan", move || drop(reply.send(decode(&upload))))?;
    let message = "no QR code can be read in that picture: try a sharper one, or paste the text";
    text.await.ok().flatten().ok_or(Error::new(ErrorKind::BadTicket, message))
}

/// The texts of all its codes, one a line.
fn decode(upload: &[u8]) -> Option<String> {
    let (width, pixels) = upload.split_first_chunk()?;
    let width = usize::from(u16::from_be_bytes(*width));
    let height = pixels.len().checked_div(width).filter(|height| width.min(*height) >= 21)?;
    // A terminal with no colours draws light on dark.
    [0, u8::MAX].into_iter().find_map(|inversion| {
        let grey = |x, y| pixels[y * width + x] ^ inversion;
        let mut picture = PreparedImage::prepare_from_greyscale(width, height, grey);
        let texts =
            picture.detect_grids().into_iter().filter_map(|grid| Some(grid.decode().ok()?.1));
        texts.reduce(|all, text| all + "\n" + &text)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_is_read_dark_on_light_or_light_on_dark_and_anything_else_is_not() {
        let code = crate::qr::qr_code("spores1abc").unwrap();
        for [dark, light] in [['\0', '\x7f'], ['\x7f', '\0']] {
            let drawn = code
                .render::<char>()
                .dark_color(dark)
                .light_color(light)
                .module_dimensions(4, 4)
                .build();
            let width = drawn.lines().count() as u16;
            let upload = [&width.to_be_bytes(), drawn.replace('\n', "").as_bytes()].concat();
            assert_eq!(decode(&upload).unwrap(), "SPORES1ABC");
        }
        for upload in [&[][..], &[0, 0, 1], &[0, 1, 1, 1], &[[0, 30], [9; 2]].concat().repeat(300)]
        {
            assert_eq!(decode(upload), None);
        }
    }
}
